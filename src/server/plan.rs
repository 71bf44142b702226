//! Where the server is to listen.

use super::config::Config;
use crate::export::net::{Address, Endpoint, Listener};
use crate::export::settings::invalid;
use crate::{Error, nbd};

pub(super) struct Plan {
    inherited: Vec<Listener>,
    own: Vec<Endpoint>,
    metrics: Option<Endpoint>,
}

impl Plan {
    pub(super) fn new(config: &Config, inherited: Vec<Listener>, in_background: bool) -> Result<Self, Error> {
        let standard = [Address::Tcp { host: "127.0.0.1".into(), port: nbd::PORT }];
        let is_left_open =
            config.listen.is_empty() && config.vhost_user.is_empty() && inherited.is_empty() && !in_background;
        let addresses = if is_left_open { &standard[..] } else { &config.listen };
        let mut own: Vec<Endpoint> = addresses.iter().map(Endpoint::resolve).collect::<Result<_, _>>()?;
        own.retain(|endpoint| !inherited.iter().any(|listener| listener.endpoint == *endpoint));
        let metrics = config.metrics.as_ref().map(Endpoint::resolve).transpose()?;
        if let Some(endpoint) = metrics.as_ref().filter(|endpoint| endpoint.is_exposed() && !config.insecure) {
            return Err(invalid(format!(
                "metrics on {endpoint} would show other hosts the volumes' names; allow that with --insecure"
            )));
        }
        Ok(Self { inherited, own, metrics })
    }

    /// All but that of the metrics.
    pub(super) fn endpoints(&self) -> Vec<Endpoint> {
        self.inherited.iter().map(|listener| &listener.endpoint).chain(&self.own).cloned().collect()
    }

    /// With `may_come_later`, an address that this host does not have yet is no error.
    pub(super) fn bind(self, may_come_later: bool) -> Result<Listeners, Error> {
        let (bind, mut nbd) = (|endpoint| Listener::bind(endpoint, may_come_later), self.inherited);
        for endpoint in &self.own {
            nbd.push(bind(endpoint)?);
        }
        Ok(Listeners { nbd, metrics: self.metrics.as_ref().map(bind).transpose()? })
    }
}

pub(super) struct Listeners {
    pub nbd: Vec<Listener>,
    pub metrics: Option<Listener>,
}
