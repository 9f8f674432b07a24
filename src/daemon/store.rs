//! The connection to the fleet's store.
//!
//! twemproxy and its like close a connection on a command that they cannot route by a key, such as
//! `CLIENT SETINFO` or `SCRIPT LOAD`. So nothing is sent but `EVALSHA`, `EVAL`, and what the URL
//! itself asks for. `docs/fleet.md` lists the commands for an ACL.

use std::sync::LazyLock;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::{AsyncConnectionConfig, IntoConnectionInfo, RedisResult, Script};

use crate::config::StoreUrl;

/// A store that takes longer than this is treated as gone.
const RESPONSE_TIMEOUT: Duration = Duration::from_millis(250);
/// Room for TCP, TLS and `AUTH`, at the slowest round trip that is accepted.
const CONNECT_TIMEOUT: Duration = Duration::from_millis(1500);

const SCRIPT: &str = include_str!("lease.lua");
static SCRIPT_HASH: LazyLock<String> = LazyLock::new(|| Script::new(SCRIPT).get_hash().into());
static INSTANCE: LazyLock<String> =
    LazyLock::new(|| format!("{:x}-{:x}", std::process::id(), fastrand::u64(..)));

/// Its clones share one connection, on which their calls overlap.
#[derive(Clone)]
pub struct Store {
    connection: MultiplexedConnection,
    keys: [String; 2],
    rate: f64,
}

/// The store's answer to a request for tokens.
pub struct Grant {
    pub tokens: u64,
    pub instances: u32,
}

impl Store {
    /// `key` names the fleet's bucket, which fills at `rate` tokens a second.
    pub async fn connect(url: &StoreUrl, key: &str, rate: f64) -> RedisResult<Self> {
        let target = url.with_password().into_connection_info()?;
        let settings = target.redis_settings().clone().set_skip_set_lib_name();
        let target = target
            .set_redis_settings(settings)
            .set_tcp_settings(TcpSettings::default().set_nodelay(true));
        let timeouts = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_TIMEOUT))
            .set_response_timeout(Some(RESPONSE_TIMEOUT));
        let connection = redis::Client::open(target)?
            .get_multiplexed_async_connection_with_config(&timeouts)
            .await?;
        Ok(Self {
            connection,
            // The braces keep both keys on one server behind a proxy.
            keys: ["bucket", "instances"].map(|part| format!("spillway:{{{key}}}:{part}")),
            rate,
        })
    }

    /// Takes up to `wanted` tokens from a bucket that holds at most `bucket_size`.
    pub async fn lease(mut self, bucket_size: u64, wanted: u64) -> RedisResult<Grant> {
        let call = |command: &str, script: &str| {
            let mut call = redis::cmd(command);
            call.arg(script).arg(self.keys.len()).arg(&self.keys[..]);
            call.arg(self.rate)
                .arg(bucket_size)
                .arg(wanted)
                .arg(&*INSTANCE);
            call
        };
        let answer = call("EVALSHA", &SCRIPT_HASH)
            .query_async(&mut self.connection)
            .await;
        let (tokens, instances): (u64, u32) = match answer {
            // `EVAL` also leaves the script in the cache of whichever server has these keys.
            Err(error) if error.code() == Some("NOSCRIPT") => {
                call("EVAL", SCRIPT)
                    .query_async(&mut self.connection)
                    .await?
            }
            answer => answer?,
        };
        Ok(Grant {
            tokens: tokens.min(wanted),
            instances: instances.max(1),
        })
    }
}
