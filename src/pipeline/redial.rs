//! Sources that are opened again whenever they end: a dialled socket, or a serial port.

use std::io;
use std::time::Duration;

use tokio::io::AsyncRead;
use tokio::time::{Instant, sleep, timeout};

use super::connection::{Kind, converse};
use super::link::Link;
use crate::record::Input;

const FIRST_DELAY: Duration = Duration::from_millis(100);
const LONGEST_DELAY: Duration = Duration::from_secs(30);
const DIAL_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) async fn redial<Bytes: AsyncRead + Unpin, Opening: Future<Output = io::Result<Bytes>>>(
    name: String,
    kind: Kind,
    link: Link,
    open: impl Fn() -> Opening,
) {
    let (mut delay, mut failing_since, mut alarm_due) = (FIRST_DELAY, None, link.timeout);
    while let Some(dialled) = link.stop.run_until_cancelled(timeout(DIAL_TIMEOUT, open())).await {
        match dialled.unwrap_or_else(|elapsed| Err(elapsed.into())) {
            Ok(bytes) => {
                (failing_since, alarm_due) = (None, link.timeout);
                // A peer that accepts and hangs up is backed off from like one that refuses.
                if converse(bytes, &name, kind, &link).await {
                    delay = FIRST_DELAY;
                }
            }
            Err(error) => {
                if failing_since.is_none() {
                    link.send(vec![Input::Notice(format!("{name}: {error}; trying until it answers"))]).await;
                }
                let down = failing_since.get_or_insert_with(Instant::now).elapsed();
                let alarm = alarm_due.take_if(|limit| down >= *limit).map(|limit| link.silent(&name, limit));
                link.send(Vec::from_iter(alarm)).await;
            }
        }
        link.stop.run_until_cancelled(sleep(delay)).await;
        delay = (2 * delay).min(LONGEST_DELAY);
    }
}
