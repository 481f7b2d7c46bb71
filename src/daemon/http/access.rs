//! Access control for HTTP: the check of the bind address at start-up, and the middleware that authorises
//! requests.
//!
//! With a token, every request must present it. Without one, the `Host` and `Origin` headers are checked, so
//! that a foreign web page cannot use the operator's browser to reach the daemon.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use subtle::ConstantTimeEq;

use super::HttpState;
use super::reply::HttpError;
use crate::base::error::Error;
use crate::daemon::webhook::is_loopback;
use crate::pipeline::limiter::ConnectionPermit;

/// The fewest characters in an access token. A shorter token is refused.
const MIN_TOKEN_LENGTH: usize = 16;
/// How long an authorised request protects its connection from being closed to make room for new ones.
const EVICTION_PROTECTION: Duration = Duration::from_secs(5);

/// Who may use the protected routes. The type does not implement `Debug`, so that the token cannot reach a
/// log.
pub(in crate::daemon) enum AccessPolicy {
    /// No token is needed, and the server may bind only to a loopback address. This is the default.
    Loopback,
    /// Requests must carry this bearer token.
    Token(String),
    /// No token is needed, on any address.
    Open,
}

impl AccessPolicy {
    /// Checks at start-up that the policy permits serving at `address`, and that a token is well formed.
    pub(in crate::daemon) fn check(&self, address: SocketAddr) -> Result<(), Error> {
        match self {
            Self::Loopback if !address.ip().to_canonical().is_loopback() => Err(Error::input(format!(
                "HTTP at {address} can be reached from other machines, so it needs a token, or an explicit choice to do without (--token-file, SEQADJ_TOKEN or --no-token)"
            ))),
            Self::Token(token)
                if token.len() < MIN_TOKEN_LENGTH || !token.bytes().all(|byte| byte.is_ascii_graphic()) =>
            {
                Err(Error::input(format!(
                    "the token must be {MIN_TOKEN_LENGTH} or more visible ASCII characters, without spaces"
                )))
            }
            _ => Ok(()),
        }
    }

    /// Decides from its headers whether a request is allowed. The token is compared in constant time.
    fn admit(&self, headers: &HeaderMap) -> Result<(), HttpError> {
        let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
        let host = text(header::HOST);
        let forbidden = |cause: &str| Err(HttpError::new(StatusCode::FORBIDDEN, cause.into()));
        let is_local = |host: &str| host.parse::<Authority>().is_ok_and(|host| is_loopback(host.host()));
        match self {
            Self::Token(token) => {
                let given = match text(header::AUTHORIZATION).and_then(|value| value.split_once(' ')) {
                    Some((scheme, given)) if scheme.eq_ignore_ascii_case("bearer") => given.trim(),
                    _ => "",
                };
                let cause = "the token is missing or wrong; send it as `Authorization: Bearer TOKEN`";
                let is_right = bool::from(given.as_bytes().ct_eq(token.as_bytes()));
                if is_right { Ok(()) } else { Err(HttpError::new(StatusCode::UNAUTHORIZED, cause.into())) }
            }
            // A foreign page can make the operator's browser call a local port, either under the page's own
            // host name (DNS rebinding) or as a cross-origin request. These two arms refuse both.
            Self::Loopback if !host.is_none_or(is_local) => {
                forbidden("without a token, only localhost is answered")
            }
            _ if text(header::ORIGIN)
                .is_some_and(|origin| origin.split_once("://").map(|(_, authority)| authority) != host) =>
            {
                forbidden("without a token, pages from other sites are not answered")
            }
            _ => Ok(()),
        }
    }
}

/// Middleware that passes only authorised requests on to the route.
pub(super) async fn authorize(
    State(state): State<Arc<HttpState>>,
    Extension(permit): Extension<Arc<ConnectionPermit>>,
    request: Request,
    next: Next,
) -> Result<Response, HttpError> {
    state.access.admit(request.headers())?;
    permit.protect_for(EVICTION_PROTECTION);
    Ok(next.run(request).await)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_goes_without_a_token() {
        let is_allowed =
            |access: &AccessPolicy, address: &str| access.check(address.parse().unwrap()).is_ok();
        for (address, is_local) in [
            ("127.0.0.1:1", true),
            ("[::1]:1", true),
            ("0.0.0.0:1", false),
            ("[::]:1", false),
            ("192.0.2.1:1", false),
        ] {
            assert_eq!(is_allowed(&AccessPolicy::Loopback, address), is_local);
            assert!(
                is_allowed(&AccessPolicy::Open, address)
                    && is_allowed(&AccessPolicy::Token("x".repeat(16)), address)
            );
            assert!(!is_allowed(&AccessPolicy::Token(String::new()), address));
        }
    }
}
