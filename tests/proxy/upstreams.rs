//! Several addresses, and Unix sockets. A name that moves is in `daemon::tests`.

use crate::support::*;

async fn a_unix_socket_is_an_upstream(protocol: Protocol) {
    let mut mock = Mock::start();
    let folder = tempfile::tempdir().unwrap();
    mock.also_at(&folder.path().join("app.sock"));
    let proxy = protocol
        .start(&format!(
            "upstream.app.url = 'unix:{}/app.sock'",
            folder.path().display()
        ))
        .await;
    assert_eq!(proxy.ask(&(post("/", 2, "") + "hi")).await.text(), "2");
}

async fn the_least_busy_address_is_chosen_and_a_failing_one_is_set_aside_and_tried_again(
    protocol: Protocol,
) {
    let mocks = [Mock::start(), Mock::start()];
    let proxy = protocol
        .start(&format!(
            "upstream.app.url = ['http://{}', 'http://{}']",
            mocks[0], mocks[1]
        ))
        .await;
    let mut holder = proxy.send("/hold").await;
    eventually("it is held", async || {
        mocks[0].count() + mocks[1].count() == 1
    })
    .await;
    let [busy, free] = if mocks[0].count() == 1 {
        mocks
    } else {
        mocks
            .into_iter()
            .rev()
            .collect::<Vec<_>>()
            .try_into()
            .ok()
            .unwrap()
    };
    let send_some = async || {
        for _ in 0..10 {
            assert_eq!(proxy.get("/").await.status, 200);
        }
    };
    send_some().await;
    assert_eq!(busy.count(), 1);
    assert_eq!(free.count(), 10);
    busy.release(1);
    holder.reply().await;

    let address = free.address;
    drop(free);
    pause(50).await;
    send_some().await;
    assert_eq!(proxy.ask(&(post("/", 2, "") + "hi")).await.status, 200);
    proxy.reaches("upstream_addresses_failing", 1).await;
    let restarted = Mock::at(address, None);
    eventually("it gets traffic again", async || {
        proxy.get("/").await.status == 200 && restarted.count() > 2
    })
    .await;
    proxy.reaches("upstream_addresses_failing", 0).await;
}

over_each_protocol!(
    a_unix_socket_is_an_upstream,
    the_least_busy_address_is_chosen_and_a_failing_one_is_set_aside_and_tried_again,
);
