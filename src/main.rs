//! Spillway: a reverse proxy that keeps a service useful under overload. `docs/architecture.md` is the map.

mod admin;
mod cli;
mod config;
mod daemon;
mod forecast;
mod gate;
mod measure;
mod model;
mod numbers;
mod proxy;
mod sim;
mod text;
mod trace;
mod units;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cli::main()
}
