//! The settings, checked and with their certificates loaded.

use super::config::{Config, ServeArgs};
use super::process;
use crate::Error;
use crate::export::net::Endpoint;
use crate::export::settings::{Rules, invalid};
use crate::nbd::Tls;

/// A reload replaces it whole.
pub(super) struct Policy {
    pub config: Config,
    pub tls: Option<Tls>,
}

impl Policy {
    pub(super) fn load(args: &ServeArgs) -> Result<Self, Error> {
        let config = Config::load(args)?;
        let policy = Self { tls: Tls::load(&config.tls)?, config };
        if policy.rules().name_certificates() && !policy.tls.as_ref().is_some_and(|tls| tls.verifies_clients) {
            return Err(invalid(
                "an access rule names a certificate, but none is asked for; set client-ca under [tls]",
            ));
        }
        Ok(policy)
    }

    pub(super) fn rules(&self) -> Rules {
        self.config.rules(process::room_for_connections())
    }

    pub(super) fn requires_tls(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.required)
    }

    /// Refuses to let other hosts in without TLS, unless that is asked for.
    pub(super) fn check_exposure(&self, endpoints: &[Endpoint]) -> Result<(), Error> {
        let is_allowed = self.config.insecure || self.requires_tls();
        endpoints.iter().find(|endpoint| endpoint.is_exposed() && !is_allowed).map_or(Ok(()), |endpoint| {
            let advice = "require TLS with --tls-certificate and --tls-key, or allow that with --insecure";
            Err(invalid(format!("listening on {endpoint} would let other hosts in without TLS; {advice}")))
        })
    }
}
