//! The one list of routes. A route cannot be added without saying who may call it.

use axum::extract::Request;
use axum::response::Response;
use futures_util::future::BoxFuture;
use std::sync::Arc;

use axum::Router;
use axum::handler::Handler;
use axum::http::Method;
use axum::routing::{self, MethodRouter};

use super::access::Access;
use super::openapi::{Described, Description};
use crate::http::state::AppState;

#[derive(Debug, Clone)]
pub struct Route {
    pub method: Method,
    pub path: String,
    pub access: Access,
}

#[derive(Default)]
pub struct Table {
    pub router: Router<Arc<AppState>>,
    pub routes: Vec<Route>,
    /// One for each route of the public API.
    pub descriptions: Vec<Description>,
}

type Responding = BoxFuture<'static, Response>;

/// One type for every handler, so that axum's routing code is compiled once and not once for each route.
#[derive(Clone)]
struct BoxedHandler(Arc<dyn Fn(Request, Arc<AppState>) -> Responding + Send + Sync>);

impl BoxedHandler {
    fn new<T>(handler: impl Handler<T, Arc<AppState>>) -> Self {
        Self(Arc::new(move |request, state| Box::pin(handler.clone().call(request, state))))
    }
}

impl Handler<(), Arc<AppState>> for BoxedHandler {
    type Future = Responding;

    fn call(self, request: Request, state: Arc<AppState>) -> Responding {
        (self.0)(request, state)
    }
}

macro_rules! methods {
    ($($name:ident $method:ident),*) => {$(
        pub fn $name<T: 'static>(&mut self, path: &str, access: Access, handler: impl Handler<T, Arc<AppState>>) {
            self.add(Method::$method, path, access, routing::$name(BoxedHandler::new(handler)));
        }
    )*};
}

impl Table {
    methods!(get GET, post POST, put PUT, delete DELETE);

    fn add(&mut self, method: Method, path: &str, access: Access, handler: MethodRouter<Arc<AppState>>) {
        self.router = std::mem::take(&mut self.router).route(path, handler);
        self.routes.push(Route { method, path: path.into(), access });
    }

    /// Adds routes whose paths all start with `prefix`.
    pub fn under(&mut self, prefix: &str, add: impl FnOnce(&mut Self)) {
        let mut inner = Self::default();
        add(&mut inner);
        self.router = std::mem::take(&mut self.router).nest(prefix, inner.router);
        self.descriptions.append(&mut inner.descriptions);
        self.routes
            .extend(inner.routes.into_iter().map(|route| Route { path: format!("{prefix}{}", route.path), ..route }));
    }
}

/// A table that takes only what can be described in the OpenAPI document.
pub struct Documented<'a> {
    pub table: &'a mut Table,
    /// Stands before each path.
    pub within: &'static str,
}

macro_rules! documented_methods {
    ($($name:ident $method:ident),*) => {$(
        pub fn $name<T: 'static, A, H>(&mut self, path: &str, access: Access, handler: H, summary: &'static str)
        where
            H: Handler<T, Arc<AppState>> + Described<A>,
        {
            let path = format!("{}{path}", self.within);
            self.table.$name(&path, access, handler);
            let description = Description { method: Method::$method, path, access, summary, parts: H::describe };
            self.table.descriptions.push(description);
        }
    )*};
}

impl Documented<'_> {
    documented_methods!(get GET, post POST, put PUT, delete DELETE);
}
