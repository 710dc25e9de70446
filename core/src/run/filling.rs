//! Fills variables into the keys of a stage that must be known before its steps run.

use super::RunRecord;
use crate::definition::container::Container;
use crate::definition::{Cache, DeclaredReports};
use crate::variables::{ExpandError, Resolver, has_placeholder};

pub struct FilledKeys {
    pub container: Option<Container>,
    pub caches: Vec<Cache>,
    pub reports: DeclaredReports,
}

impl RunRecord {
    pub fn filled_keys(&self, position: usize) -> Result<FilledKeys, ExpandError> {
        let stage = self.plan.stage(position);
        let mut filled = FilledKeys {
            container: stage.container.clone(),
            caches: stage.caches.clone(),
            reports: stage.reports.clone(),
        };
        if filled.container.is_none() && filled.caches.is_empty() && filled.reports == DeclaredReports::default() {
            return Ok(filled);
        }
        let scope = self.scope(position);
        let mut resolver = scope.resolver(&|_| None);
        if let Some(Container { image, services, .. }) = &mut filled.container {
            for image in [image].into_iter().chain(services.iter_mut().map(|service| &mut service.image)) {
                image.name = resolver.image(&image.name)?;
            }
        }
        for cache in &mut filled.caches {
            cache.paths = resolver.patterns(&cache.paths)?;
            if cache.key.iter().any(|item| has_placeholder(item)) {
                cache.filled_key =
                    cache.key.iter().map(|item| key_item(&mut resolver, item)).collect::<Result<_, _>>()?;
            }
        }
        filled.reports.junit = resolver.patterns(&filled.reports.junit)?;
        filled.reports.access_log = resolver.patterns(&filled.reports.access_log)?;
        Ok(filled)
    }
}

/// An item of a cache's key may be any text, also one that is no path.
fn key_item(resolver: &mut Resolver<'_>, item: &String) -> Result<String, ExpandError> {
    match resolver.patterns(std::slice::from_ref(item)) {
        Err(ExpandError::BadPath { .. }) => Ok(format!("/{}", globset::escape(&resolver.text(item)?))),
        filled => filled.map(|mut items| items.remove(0)),
    }
}
