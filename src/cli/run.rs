//! `spillway run`.

use std::path::PathBuf;

use super::Done;
use crate::config::{Override, Source};
use crate::daemon::{self, Daemon, Listeners, Signals, StopSignals, logging};
use crate::upstream::system_resolver;

#[derive(clap::Args)]
#[command(
    after_help = "Flags override SPILLWAY__SECTION__KEY variables, which override the \
        file.\nSIGHUP reloads. SIGUSR1 reopens the access log. SIGTERM drains and exits."
)]
pub struct Arguments {
    /// The configuration, in TOML or YAML
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The service to protect, as in http://127.0.0.1:3000; needs no file
    #[arg(short, long, value_name = "URL")]
    upstream: Option<String>,
    /// Where clients connect [default: 127.0.0.1:8080]
    #[arg(short, long, value_name = "ADDR")]
    listen: Option<String>,
    /// Where metrics and the status page are served [default: 127.0.0.1:9180]
    #[arg(long, value_name = "ADDR")]
    admin_listen: Option<String>,
    /// text or json [default: text]
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<String>,
    /// Set any key, as in --set upstream.app.queue=50
    #[arg(long, value_name = "KEY=VALUE", value_parser = setting)]
    set: Vec<Override>,
    /// Reload when the file or a certificate changes
    #[arg(long, requires = "config")]
    watch: bool,
}

/// Reads the `KEY=VALUE` of `--set`.
pub fn setting(text: &str) -> Result<Override, String> {
    let (key, value) = text
        .split_once('=')
        .ok_or("write KEY=VALUE, as in upstream.app.queue=50")?;
    Ok(Override::new(
        format!("--set {key}"),
        &key.trim().split('.').collect::<Vec<_>>(),
        value.trim(),
    ))
}

pub fn main(arguments: Arguments) -> Done {
    let flags = [
        (
            "--upstream",
            &["upstream", "*", "url"][..],
            arguments.upstream,
        ),
        ("--listen", &["server", "listen"], arguments.listen),
        (
            "--admin-listen",
            &["admin", "listen"],
            arguments.admin_listen,
        ),
        ("--log-format", &["log", "format"], arguments.log_format),
    ];
    let flags = flags
        .into_iter()
        .filter_map(|(flag, path, value)| Some(Override::new(flag, path, &value?)));
    let source = Source::new(arguments.config, flags.chain(arguments.set).collect());
    let runtime = super::runtime()?;
    // A reload or a rotation may come during a slow start. Until it is over, a stop needs no drain.
    let signals = runtime.block_on(async { Signals::listen() })?;
    let config = source.load()?;
    daemon::raise_file_limit();
    let listeners = Listeners::open(&config)?;
    daemon::refuse_loops(&config, listeners.proxy.local_addr()?)?;
    let log = logging::start(&config.log)?;
    let plan = daemon::prepare(config, None, system_resolver)?;
    let done = runtime.block_on(async {
        let stop = StopSignals::listen()?;
        Daemon::start(plan, listeners, system_resolver)?
            .run(source, arguments.watch, signals, stop)
            .await;
        Ok(())
    });
    // A resolver that hangs must not hold up the exit.
    runtime.shutdown_background();
    log.settle();
    done
}
