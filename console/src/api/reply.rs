//! Answers and refusals, and the parts of a request that can be refused.

use axum::{
    Json,
    extract::{FromRequestParts, Path, Query},
    http::{StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use nixfleet_proto::{NameError, Text, view::QueryError};
use schemars::JsonSchema;
use serde::{Serialize, de::DeserializeOwned};

pub(crate) type Reply = Result<Response, Problem>;

/// Why a request has no answer.
#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct Problem {
    #[serde(skip)]
    pub status: StatusCode,
    /// The cause, and what to do about it.
    error: Text,
}

impl Problem {
    pub fn new(status: StatusCode, error: impl std::fmt::Display) -> Self {
        Self { status, error: Text::new(error) }
    }

    pub fn bad_request(error: impl std::fmt::Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, error)
    }

    pub fn busy(cause: &str) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, format_args!("{cause}; try again"))
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.status, Json(self)).into_response()
    }
}

impl From<QueryError> for Problem {
    fn from(error: QueryError) -> Self {
        let status = match error {
            QueryError::NotFound(_) => StatusCode::NOT_FOUND,
            QueryError::Ambiguous(_) => StatusCode::CONFLICT,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, error)
    }
}

impl From<NameError> for Problem {
    fn from(error: NameError) -> Self {
        Self::bad_request(error)
    }
}

/// Serializes on a blocking thread: answers can be megabytes, and async threads also serve the bus.
pub(super) async fn json(answer: impl Serialize + Send + 'static) -> Reply {
    let written = tokio::task::spawn_blocking(move || serde_json::to_vec(&answer)).await;
    let bytes = written.ok().and_then(Result::ok).ok_or(Problem::busy("the answer was lost"))?;
    Ok(self::written(bytes))
}

pub(super) fn written(json: Vec<u8>) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], json).into_response()
}

/// The one variable part of a path.
pub(super) struct PathParam(pub String);

impl<S: Send + Sync> FromRequestParts<S> for PathParam {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let path = Path::from_request_parts(parts, state).await;
        path.map(|Path(name)| Self(name)).map_err(|error| Problem::bad_request(error.body_text()))
    }
}

/// A query string.
pub(super) struct QueryParams<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned> FromRequestParts<S> for QueryParams<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let query = Query::try_from_uri(&parts.uri);
        query.map(|Query(given)| Self(given)).map_err(|e| Problem::bad_request(e.body_text()))
    }
}
