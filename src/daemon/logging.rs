//! The daemon's own log, on standard error.

use std::sync::Arc;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use crate::config::{Log, LogFormat, LogLevel};
use crate::logging::Sink;

/// Call [`Sink::settle`] on the result before the process ends.
pub fn start(settings: &Log) -> std::io::Result<Arc<Sink>> {
    let sink = Arc::new(Sink::new(std::io::stderr())?);
    let level = match settings.level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    // At their lower levels, libraries log headers and other things that may be secret.
    let registry = tracing_subscriber::registry()
        .with(Targets::new().with_target(env!("CARGO_CRATE_NAME"), level));
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(sink.clone())
        .with_target(false);
    match settings.format {
        LogFormat::Text => registry.with(lines).init(),
        LogFormat::Json => registry.with(lines.json().flatten_event(true)).init(),
    }
    Ok(sink)
}
