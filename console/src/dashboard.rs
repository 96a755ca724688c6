//! Serves the files of `console/dashboard` from the binary.

use axum::{Router, http::header, routing::get};

macro_rules! files {
    ($($name:literal)*) => { [$(($name, include_str!(concat!("../dashboard/", $name)))),*] };
}

const FILES: &[(&str, &str)] = &files! {
    "index.html" "icon.svg" "base.css" "parts.css"
    "address.js" "app.js" "dom.js" "server.js" "words.js"
    "pages/activity.js" "pages/host.js" "pages/hosts.js" "pages/overview.js"
    "pages/rollout.js" "pages/rollouts.js" "pages/runs.js"
    "parts/events.js" "parts/grid.js" "parts/search.js" "parts/states.js"
    "parts/timeline.js" "parts/widgets.js"
};

pub(crate) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    FILES.iter().fold(Router::new(), |router, (name, content)| {
        let (path, media_type) = match name.rsplit('.').next() {
            Some("html") => ("/".into(), "text/html; charset=utf-8"),
            Some("css") => (format!("/ui/{name}"), "text/css; charset=utf-8"),
            Some("svg") => (format!("/ui/{name}"), "image/svg+xml"),
            _ => (format!("/ui/{name}"), "text/javascript; charset=utf-8"),
        };
        router.route(&path, get(([(header::CONTENT_TYPE, media_type)], *content)))
    })
}
