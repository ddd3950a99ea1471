//! The benchmarks of `docs/performance.md`. `benches/run` adds the peers; names after `--` choose sections.
//! `BINARY` names a daemon to measure in place of the plain release build, which then gets a row beside it.

mod cluster;
mod cost;
mod fanout;
mod flood;
mod latency;
mod mirror;
mod native;
mod plot;
mod quota;
mod relay;
mod rig;
mod train;

fn main() {
    let args: Vec<String> = std::env::args().skip(1).filter(|arg| !arg.starts_with("--")).collect();
    if let [role, socket, urls @ ..] = &args[..]
        && role == "relay"
    {
        return relay::serve(socket, urls);
    }
    if args == ["train"] {
        return train::run();
    }
    let sections: [(&str, fn()); 10] = [
        ("latency", latency::place),
        ("cancel", latency::cancel),
        ("native", native::run),
        ("cluster", cluster::run),
        ("flood", flood::run),
        ("throughput", cost::throughput),
        ("scale", cost::scale),
        ("memory", cost::memory),
        ("fanout", fanout::run),
        ("quota", quota::run),
    ];
    // `cargo test --benches` starts it too, without this flag.
    for (name, section) in sections.into_iter().filter(|_| std::env::args().any(|arg| arg == "--bench")) {
        if args.is_empty() || args.iter().any(|arg| arg == name) {
            println!("\n## {name}");
            section();
        }
    }
}
