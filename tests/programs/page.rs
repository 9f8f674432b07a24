//! The status page, in headless Chromium. With `SCREENSHOT=docs/img/status.png` set, it retakes the
//! README's picture.

use crate::support::*;

#[tokio::test]
async fn the_status_page_shows_a_surge_and_answers_its_sliders() {
    let mock = Mock::pool(4, 0.02, 0.6);
    let keys = format!(
        "concurrency = 4\nqueue = 200\nwindow = '15s'\n\
         hysteresis = {{ onset = 62, abatement = 20, throttle = 0.5 }}\n[upstream.search]\n\
         url = 'http://{mock}'\n[route]\nsite.upstream = 'app'\n\
         search = {{ prefix = '/search', upstream = 'search' }}"
    );
    let proxy = Spillway::start(&app(&mock, &keys)).await;
    let load = Load {
        phases: vec![(5.0, 120.0), (40.0, 270.0)],
        ..Load::new(0.0, 0.0)
    };
    let browse = async {
        pause(24_000).await;
        run(
            "python3",
            &[
                "tests/programs/status_page.py",
                &format!("http://{}/", proxy.admin),
            ],
        )
        .await
        .text()
    };
    let (toml, _) = tokio::join!(browse, load.offer(proxy.address));
    proxy
        .reload(&toml.replace("[upstream.app]\n", &app(&mock, "")))
        .await;
    proxy.reaches("onset_backlog", 10).await;
}
