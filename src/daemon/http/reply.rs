//! What all HTTP responses share: the format of errors, and the security headers.

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::json;

use crate::base::error::Error;

/// The Content-Security-Policy, which lets the live page use only the daemon's own scripts, styles and
/// routes.
const SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; form-action 'none'; base-uri 'none'; frame-ancestors 'none'";

/// An error response: a status, and a message that is sent as `{"error": message}`.
#[derive(Debug)]
pub(super) struct HttpError {
    status: StatusCode,
    message: String,
}

impl HttpError {
    pub(super) fn new(status: StatusCode, message: String) -> Self {
        Self { status, message }
    }

    /// Returns status 503, for a request that may succeed later.
    pub(super) fn unavailable(cause: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, cause.into())
    }

    /// Returns status 501, for a route that a gateway or a worker does not provide.
    pub(super) fn not_available_here(cause: &str) -> Self {
        Self::new(StatusCode::NOT_IMPLEMENTED, cause.into())
    }

    /// Returns status 503, for a request that was cut short by shutdown.
    pub(super) fn stopping() -> Self {
        Self::unavailable("the daemon is stopping; send it again later")
    }
}

impl From<Error> for HttpError {
    fn from(error: Error) -> Self {
        let is_client_error = matches!(error, Error::Input(_) | Error::Columns(_) | Error::Ambiguous(_));
        Self::new(
            if is_client_error { StatusCode::BAD_REQUEST } else { StatusCode::INTERNAL_SERVER_ERROR },
            error.to_string(),
        )
    }
}

impl IntoResponse for HttpError {
    fn into_response(self) -> Response {
        let challenge =
            (self.status == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (self.status, challenge, Json(json!({ "error": self.message }))).into_response()
    }
}

/// Middleware that adds the content security policy, and disables content sniffing and caching.
pub(super) async fn add_security_headers(mut response: Response) -> Response {
    let headers = [
        (header::CONTENT_SECURITY_POLICY, SECURITY_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
