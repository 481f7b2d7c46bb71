//! The alarm sink that posts each alarm to a URL as JSON. A dispatcher calls it and retries its failures.
//!
//! The URL may contain a secret, so it never appears in a message or a log.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ureq::http::Uri;
use ureq::tls::TlsConfig;
use ureq::{Agent, Proxy};

use super::alarm::Alarm;
use super::dispatcher::AlarmSink;
use crate::base::error::Error;

/// The time limit for a whole request, including the connection.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// The HTTP statuses that reject one particular alarm, and do not indicate an outage.
const REFUSAL_STATUSES: [u16; 3] = [400, 413, 422];
/// The number of consecutive rejections after which an alarm is skipped, so that it does not block the rest.
const MAX_REFUSALS: u32 = 5;

/// Returns whether a URL's host is `localhost` or a loopback address. No name is resolved.
pub(super) fn is_loopback(host: &str) -> bool {
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    host.eq_ignore_ascii_case("localhost")
        || address.is_ok_and(|address| address.to_canonical().is_loopback())
}

/// Validates `url` and returns a sink that posts to it. Redirects are not followed, and a proxy from the
/// environment is used except for loopback.
pub(super) fn alarm_sink(url: &str) -> Result<AlarmSink, Error> {
    let is_web = |url: &Uri| matches!(url.scheme_str(), Some("http" | "https")) && url.host().is_some();
    let url = url.trim().parse().ok().filter(is_web);
    let url =
        url.ok_or_else(|| Error::input("the webhook is no URL that begins with http:// or https://".into()))?;
    #[allow(
        deprecated,
        reason = "it lacks only post-quantum key exchange, and builds far faster than the other"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let agent: Agent = Agent::config_builder()
        .tls_config(TlsConfig::builder().unversioned_rustls_crypto_provider(provider).build())
        .proxy(Proxy::try_from_env().filter(|_| !url.host().is_some_and(is_loopback)))
        .timeout_global(Some(REQUEST_TIMEOUT))
        .http_status_as_error(false)
        .max_redirects(0)
        .max_idle_connections(0)
        .user_agent(concat!("seqadj/", env!("CARGO_PKG_VERSION")))
        .build()
        .into();
    let mut refusals = 0;
    Ok(Box::new(move |alarm: &Alarm| {
        let body = serde_json::to_vec(alarm).map_err(|error| error.to_string())?;
        let status = agent.post(&url).content_type("application/json").send(body).map_err(describe)?.status();
        refusals = if REFUSAL_STATUSES.contains(&status.as_u16()) { refusals + 1 } else { 0 };
        if refusals == MAX_REFUSALS {
            tracing::error!(
                "webhook: alarm {} was repeatedly refused with {status}, and is skipped",
                alarm.id
            );
            refusals = 0;
        } else if !status.is_success() {
            return Err(format!("it answers {status}"));
        }
        Ok(())
    }))
}

/// Describes a failed request without revealing the URL.
fn describe(error: ureq::Error) -> String {
    match error {
        ureq::Error::Io(error) => error.to_string(),
        ureq::Error::Timeout(_) => format!("no answer within {} s", REQUEST_TIMEOUT.as_secs()),
        ureq::Error::BadUri(_) => "its URL cannot be used".into(),
        other => other.to_string(),
    }
}
