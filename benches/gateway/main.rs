//! The benchmarks of `docs/performance.md`. `benches/run` adds the peers; names after `--` choose sections.

mod cluster;
mod cost;
mod delay;
mod fanout;
mod flood;
mod latency;
mod mirror;
mod native;
mod peer;
mod quota;
mod recovery;
mod relay;
mod rig;
mod strategy;
mod tls;
mod venue;
mod venues;

const SECTIONS: [(&str, fn()); 16] = [
    ("latency", latency::place),
    ("load", latency::load),
    ("throughput", cost::throughput),
    ("ids", cost::ids),
    ("ready", recovery::ready),
    ("ban", recovery::ban),
    ("quota", quota::run),
    ("peers", quota::peers),
    ("cancel", latency::cancel),
    ("flood", flood::run),
    ("scale", cost::scale),
    ("memory", cost::memory),
    ("fanout", fanout::run),
    ("native", native::run),
    ("cluster", cluster::run),
    ("settings", latency::settings),
];

fn main() {
    let args: Vec<String> = std::env::args().skip(1).filter(|arg| !arg.starts_with("--")).collect();
    if let [role, socket, urls @ ..] = &args[..]
        && role == "relay"
    {
        return relay::serve(socket, urls);
    }
    // `cargo test --benches` starts it too, without this flag.
    if !std::env::args().any(|arg| arg == "--bench") {
        return;
    }
    let names = SECTIONS.map(|(name, _)| name);
    if let Some(unknown) = args.iter().find(|arg| !names.contains(&arg.as_str())) {
        eprintln!("there is no section `{unknown}`; there are {}", names.join(", "));
        std::process::exit(2);
    }
    tls::write_files();
    for (name, section) in SECTIONS {
        if args.is_empty() || args.iter().any(|arg| arg == name) {
            println!("\n## {name}");
            section();
        }
    }
}
