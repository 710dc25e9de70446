//! The one list of routes. A route cannot be added without saying who may call it.

use std::sync::Arc;

use axum::Router;
use axum::handler::Handler;
use axum::http::Method;
use axum::routing::{self, MethodRouter};
use pipeline_core::access::Role;

use super::openapi::{Described, Description};
use crate::app::App;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Public,
    /// As `Person`, and also a wall's token, which may be in the query. Basic authentication works too.
    Wall,
    /// Anyone whom the server knows, except a runner or a wall. The handler shows only what they may see.
    Person,
    /// Needs the role on the `{pipeline}` of the path.
    Pipeline(Role),
    /// Needs the role on the whole server.
    Server(Role),
}

#[derive(Debug, Clone)]
pub struct Route {
    pub method: Method,
    pub path: String,
    pub access: Access,
    /// Each route of the public API has one.
    pub(super) description: Option<Description>,
}

#[derive(Default)]
pub struct Table {
    pub router: Router<Arc<App>>,
    pub routes: Vec<Route>,
}

macro_rules! methods {
    ($($name:ident $method:ident),*) => {$(
        pub fn $name<T: 'static>(&mut self, path: &str, access: Access, handler: impl Handler<T, Arc<App>>) {
            self.add(Method::$method, path, access, routing::$name(handler));
        }
    )*};
}

impl Table {
    methods!(get GET, post POST, put PUT, delete DELETE);

    fn add(&mut self, method: Method, path: &str, access: Access, handler: MethodRouter<Arc<App>>) {
        self.router = std::mem::take(&mut self.router).route(path, handler);
        self.routes.push(Route { method, path: path.into(), access, description: None });
    }

    /// Adds routes whose paths all start with `prefix`.
    pub fn under(&mut self, prefix: &str, add: impl FnOnce(&mut Self)) {
        let mut inner = Self::default();
        add(&mut inner);
        self.router = std::mem::take(&mut self.router).nest(prefix, inner.router);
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
    ($($name:ident),*) => {$(
        pub fn $name<T: 'static, A, H>(&mut self, path: &str, access: Access, handler: H, summary: &'static str)
        where
            H: Handler<T, Arc<App>> + Described<A>,
        {
            self.table.$name(&format!("{}{path}", self.within), access, handler);
            if let Some(route) = self.table.routes.last_mut() {
                route.description = Some(Description { summary, parts: H::describe });
            }
        }
    )*};
}

impl Documented<'_> {
    documented_methods!(get, post, put, delete);
}
