//! The connection to a fleet's store, and the scripts that it runs.
//!
//! twemproxy and its like close a connection on a command that they cannot route by a key, such as
//! `CLIENT SETINFO` or `SCRIPT LOAD`. So a single server is sent nothing but `EVALSHA`, `EVAL`, and
//! what the URL itself asks for. `docs/fleet.md` lists the commands for an ACL.

use std::sync::LazyLock;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::io::tcp::TcpSettings;
use redis::sentinel::{Sentinel, SentinelNodeConnectionInfo};
use redis::{
    AsyncConnectionConfig, Cmd, ConnectionAddr, ConnectionInfo, FromRedisValue, RedisError,
    RedisResult, TlsMode, ToRedisArgs,
};

use crate::config::{Servers, StoreUrl};
use crate::gate::Nanos;

/// A store that takes longer than this is treated as gone.
const RESPONSE_TIMEOUT: Duration = Duration::from_millis(250);
/// Room for TCP, TLS and `AUTH`, at the slowest round trip that is accepted.
const CONNECT_TIMEOUT: Duration = Duration::from_millis(1500);
/// How often an instance that wants nothing shows that it is alive, and how often a lost store is
/// tried.
pub const HEARTBEAT: Duration = Duration::from_secs(1);

/// Its text, and the hash by which a server knows it.
struct Script(&'static str, String);

static LEASE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lease.lua")));
static SPEND: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("spend.lua")));
static INSTANCE: LazyLock<String> =
    LazyLock::new(|| format!("{:x}-{:x}", std::process::id(), fastrand::u64(..)));

/// Its clones share their connections, on which their calls overlap.
#[derive(Clone)]
pub enum Store {
    One(MultiplexedConnection),
    Cluster(ClusterConnection),
}

/// The store's answer to a request for tokens.
pub struct Grant {
    pub tokens: u64,
    pub instances: u32,
}

impl Script {
    fn new(text: &'static str) -> Self {
        Self(text, redis::Script::new(text).get_hash().into())
    }
}

/// From half to one and a half times `mean`.
pub fn jittered(mean: Duration) -> Duration {
    mean.mul_f64(0.5 + fastrand::f64())
}

fn no_delay() -> TcpSettings {
    TcpSettings::default().set_nodelay(true)
}

async fn within<T>(time: Duration, work: impl Future<Output = RedisResult<T>>) -> RedisResult<T> {
    let timed_out = || RedisError::from(std::io::Error::from(std::io::ErrorKind::TimedOut));
    let ended = tokio::time::timeout(time, work).await;
    ended.unwrap_or_else(|_| Err(timed_out()))
}

/// Asks the sentinels in a new order each time, so that one which hangs is not always first.
async fn find_master(
    mut sentinels: Vec<ConnectionInfo>,
    name: &str,
    login: &ConnectionInfo,
) -> RedisResult<ConnectionInfo> {
    fastrand::shuffle(&mut sentinels);
    let mut node = SentinelNodeConnectionInfo::default()
        .set_redis_connection_info(login.redis_settings().clone());
    if matches!(login.addr(), ConnectionAddr::TcpTls { .. }) {
        node = node.set_tls_mode(TlsMode::Secure);
    }
    let mut sentinel = Sentinel::build(sentinels)?;
    let master = within(
        CONNECT_TIMEOUT,
        sentinel.async_master_for(name, Some(&node)),
    )
    .await?;
    Ok(master.get_connection_info().clone())
}

impl Store {
    /// A server that has `redirected` a call is a node of a cluster, whatever the URL says.
    pub(crate) async fn connect(url: &StoreUrl, redirected: bool) -> RedisResult<Self> {
        match url.servers() {
            Servers::One(node) if redirected => Self::to_cluster(vec![node]).await,
            Servers::One(server) => Self::to_server(server).await,
            Servers::Cluster(nodes) => Self::to_cluster(nodes).await,
            Servers::Sentinel {
                sentinels,
                master,
                login,
            } => Self::to_server(find_master(sentinels, &master, &login).await?).await,
        }
    }

    async fn to_server(server: ConnectionInfo) -> RedisResult<Self> {
        let settings = server.redis_settings().clone().set_skip_set_lib_name();
        let server = server
            .set_redis_settings(settings)
            .set_tcp_settings(no_delay());
        let timeouts = AsyncConnectionConfig::new().set_connection_timeout(Some(CONNECT_TIMEOUT));
        let client = redis::Client::open(server)?;
        let connecting = client.get_multiplexed_async_connection_with_config(&timeouts);
        connecting.await.map(Self::One)
    }

    async fn to_cluster(nodes: Vec<ConnectionInfo>) -> RedisResult<Self> {
        let client = ClusterClient::builder(nodes)
            .connection_timeout(CONNECT_TIMEOUT)
            .response_timeout(RESPONSE_TIMEOUT)
            .tcp_settings(no_delay())
            .build()?;
        let connecting = within(2 * CONNECT_TIMEOUT, client.get_async_connection());
        connecting.await.map(Self::Cluster)
    }

    async fn send<T: FromRedisValue>(&mut self, call: &Cmd) -> RedisResult<T> {
        match self {
            Self::One(server) => within(RESPONSE_TIMEOUT, call.query_async(server)).await,
            Self::Cluster(cluster) => within(RESPONSE_TIMEOUT, call.query_async(cluster)).await,
        }
    }

    async fn run<T: FromRedisValue>(
        &mut self,
        Script(text, hash): &Script,
        keys: &[String],
        arguments: impl ToRedisArgs,
    ) -> RedisResult<T> {
        let call = |name: &str, script: &str| {
            let mut call = redis::cmd(name);
            call.arg(script).arg(keys.len()).arg(keys).arg(&arguments);
            call
        };
        match self.send(&call("EVALSHA", hash)).await {
            // `EVAL` also leaves the script in the cache of whichever server has these keys.
            Err(error) if error.code() == Some("NOSCRIPT") => self.send(&call("EVAL", text)).await,
            answer => answer,
        }
    }

    /// Takes up to `wanted` tokens from the bucket named `key`, which fills at `rate` tokens a second
    /// and holds at most `size`. The caller is counted among its instances.
    pub(crate) async fn lease(
        mut self,
        key: String,
        rate: f64,
        size: u64,
        wanted: u64,
    ) -> RedisResult<Grant> {
        // The braces keep both keys on one server.
        let keys = ["bucket", "instances"].map(|part| format!("spillway:{{{key}}}:{part}"));
        let arguments = (rate, size, wanted, INSTANCE.as_str());
        let (tokens, instances): (u64, u32) = self.run(&LEASE, &keys, arguments).await?;
        Ok(Grant {
            tokens: tokens.min(wanted),
            instances: instances.max(1),
        })
    }

    /// Adds requests to clients' counts, which are kept on one server for each `group`. Returns how
    /// long it will be until each client's quota of `rate` a second is whole again.
    pub(crate) async fn spend(
        mut self,
        group: String,
        rate: f64,
        spent: Vec<(u64, u32)>,
    ) -> RedisResult<Vec<(u64, Nanos)>> {
        let key = |(client, _): &(u64, u32)| format!("spillway:{{{group}}}:{client:x}");
        let keys: Vec<String> = spent.iter().map(key).collect();
        let counts: Vec<u32> = spent.iter().map(|(_, count)| *count).collect();
        let micros: Vec<u64> = self.run(&SPEND, &keys, (rate, counts)).await?;
        let debts = micros.into_iter().map(|micros| micros.saturating_mul(1000));
        Ok(spent.iter().map(|(client, _)| *client).zip(debts).collect())
    }
}
