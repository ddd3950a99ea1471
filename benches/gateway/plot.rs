//! Latency by percentile, as SVG.

use crate::rig::percentile;

const COLOURS: [&str; 7] = ["#888888", "#d1242f", "#bbbbbb", "#fb8500", "#0969da", "#1a7f37", "#8250df"];

pub fn percentiles(series: &[(&str, Vec<f64>)]) -> String {
    // Both axes are logarithmic: across, the nines; up, from 10 us to 10 ms.
    let x = |nines: f64| 70.0 + nines * 150.0;
    let y = |micros: f64| 330.0 - (micros.clamp(10.0, 10_000.0).log10() - 1.0) * 95.0;
    let mut parts = vec![r##"<rect width="740" height="370" fill="#fff"/><text x="70" y="24" font-weight="bold">Place to confirmation, one order at a time</text>"##.to_owned()];
    for (micros, label) in [(10.0, "10 µs"), (100.0, "100 µs"), (1000.0, "1 ms"), (10_000.0, "10 ms")] {
        parts.push(format!(
            r##"<path d="M70 {0:.0}H520" stroke="#ddd"/><text x="62" y="{1:.0}" text-anchor="end">{label}</text>"##,
            y(micros),
            y(micros) + 4.0
        ));
    }
    for (nines, label) in [(2_f64.log10(), "p50"), (1.0, "p90"), (2.0, "p99"), (3.0, "p99.9")] {
        parts.push(format!(
            r##"<path d="M{0:.0} 45V330" stroke="#ddd"/><text x="{0:.0}" y="350" text-anchor="middle">{label}</text>"##,
            x(nines)
        ));
    }
    for (index, ((name, samples), colour)) in series.iter().zip(COLOURS).enumerate() {
        let point =
            |nines: f64| format!("{:.0},{:.0}", x(nines), y(percentile(samples, 100.0 - 100.0 / 10_f64.powf(nines))));
        let points: Vec<_> = (1..=60).map(|step| point(f64::from(step) / 20.0)).collect();
        parts.push(format!(
            r#"<polyline points="{}" fill="none" stroke="{colour}" stroke-width="2"/>"#,
            points.join(" ")
        ));
        parts.push(format!(
            r#"<path d="M535 {0}h20" stroke="{colour}" stroke-width="3"/><text x="562" y="{1}">{name}</text>"#,
            60 + index * 22,
            64 + index * 22
        ));
    }
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 740 370\" width=\"740\" font-family=\"sans-serif\" font-size=\"13\">\n{}\n</svg>\n",
        parts.join("\n")
    )
}
