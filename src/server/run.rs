//! `softpool serve`, from its flags to its exit.

use std::io::Write;
use std::rc::Rc;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::config::{Address, Config, ServeArgs, invalid};
use super::front::{self, Front, Signals};
use super::systemd::{self, Inherited, handover};
use super::{control, process, startup, worker};
use crate::device::rbd;
use crate::export::exports::{Exports, Policy};
use crate::export::log;
use crate::export::net::listeners::{Endpoint, Listener};
use crate::nbd::TlsOffer;
use crate::nbd::connection::{Connection, Stop};
use crate::{Error, ErrorKind, Location, OpenOptions, Pool, block_on};

/// How long clients that keep sending, or do not read, are served after the order to stop.
const DRAIN: Duration = Duration::from_secs(1);
/// The same while others wait to be handed over.
const DRAIN_BEFORE_HAND_OVER: Duration = Duration::from_millis(100);

/// Where the server is to listen.
struct Plan {
    inherited: Vec<Listener>,
    own: Vec<Endpoint>,
    metrics: Option<Endpoint>,
}

impl Plan {
    fn new(config: &Config, inherited: Vec<Listener>) -> Result<Self, Error> {
        let standard = [Address::Tcp { host: "127.0.0.1".into(), port: 10809 }];
        let addresses = if config.listen.is_empty() && inherited.is_empty() { &standard[..] } else { &config.listen };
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
}

/// Refuses to let other hosts in without TLS, unless that is asked for.
fn check_exposure<'a>(policy: &Policy, mut endpoints: impl Iterator<Item = &'a Endpoint>) -> Result<(), Error> {
    let is_allowed = policy.config.insecure || policy.tls_offer() == TlsOffer::Required;
    endpoints.find(|endpoint| endpoint.is_exposed() && !is_allowed).map_or(Ok(()), |endpoint| {
        let advice = "require TLS with --tls-certificate and --tls-key, or allow that with --insecure";
        Err(invalid(format!("listening on {endpoint} would let other hosts in without TLS; {advice}")))
    })
}

/// Serves a pool until SIGTERM or SIGINT. Call it before any other thread starts. Its errors name what they concern.
pub(crate) fn run(args: ServeArgs) -> Result<(), Error> {
    let is_flusher = process::prepare();
    let Inherited { listeners, stored } = systemd::inherit()?;
    let policy = Policy::new(Config::load(&args)?)?;
    let config = &policy.config;
    let path = config.pool.as_ref().ok_or_else(|| invalid("no pool is named; give POOL, or set `pool` in the file"))?;
    let location = Location::parse(path);
    if config.standby && !matches!(location, Location::Rbd(_)) {
        return Err(invalid("--standby needs a pool on Ceph, named rbd:POOL/IMAGE"));
    }
    let plan = Plan::new(config, listeners)?;
    check_exposure(&policy, plan.own.iter().chain(plan.inherited.iter().map(|listener| &listener.endpoint)))?;
    if args.check_config {
        let text = toml::to_string(config).map_err(|error| invalid(format!("cannot print the settings: {error}")))?;
        let _ = std::io::stdout().write_all(text.as_bytes());
        return Ok(());
    }

    let about_pool = |error: Error| Error::new(error.kind(), format!("{location}: {error}"));
    if config.create && !config.read_only && location == Location::from(path) {
        block_on(startup::create_if_missing(path, config)).map_err(about_pool)?;
    }
    let obstacle = control::write_obstacle(&location);
    let mut options = OpenOptions { read_only: config.read_only || obstacle.is_some(), ..OpenOptions::default() };
    options.cache_size = config.cache_size.map_or(options.cache_size, |size| size.0);
    let (pool, lease, stored) = match location {
        Location::Rbd(_) => open_on_ceph(&location, &options, config.standby, stored),
        _ => control::open_for_serving(&location, &options).map(|pool| (pool, None, stored)),
    }
    .map_err(about_pool)?;
    match obstacle {
        _ if config.read_only => tracing::info!("serving {location} read-only"),
        Some(why) => tracing::warn!("serving {location} read-only, because {why}"),
        None => {}
    }
    let exports = Rc::new(Exports::new(pool.clone(), policy, lease.clone()));
    let outcome = match serve(exports, &location, args, plan, stored, is_flusher) {
        Ok(kept) => {
            lease.filter(|_| !kept.is_empty()).inspect(|lease| lease.expect_successor());
            block_on(handover::close(&pool, kept)).map_err(about_pool)
        }
        Err(error) => {
            let _ = block_on(pool.close());
            Err(error)
        }
    };
    log::finish();
    outcome
}

/// Gives `stored` back, unless another server has had the pool since: its clients must not wait for this one.
fn open_on_ceph(
    location: &Location,
    options: &OpenOptions,
    standby: bool,
    stored: handover::Stored,
) -> Result<(Pool, Option<Arc<rbd::Lease>>, handover::Stored), Error> {
    systemd::vigil::keep()?;
    let is_successor = !stored.is_empty();
    let (lease, stored) = (Arc::<rbd::Lease>::default(), Arc::new(Mutex::new(stored)));
    let take_stored = move || std::mem::take(&mut *stored.lock());
    let take_for_standby = take_stored.clone();
    let stand_by: rbd::OnStandby = Box::new(move |holder| {
        take_for_standby().abandon(&format_args!("{holder} has the pool"));
        systemd::standing_by(holder);
    });
    let standby = standby.then_some(stand_by);
    rbd::declare_server(rbd::Serving { standby, is_successor, lease: lease.clone(), on_fenced: process::end_at_once });
    let pool = control::open_for_serving(location, options).inspect_err(|error| {
        if error.kind() == ErrorKind::InUse {
            take_stored().abandon(error);
        }
    })?;
    Ok((pool, Some(lease), take_stored()))
}

/// Returns the connections that are to be handed over.
fn serve(
    exports: Rc<Exports>,
    location: &Location,
    args: ServeArgs,
    plan: Plan,
    stored: handover::Stored,
    is_flusher: bool,
) -> Result<Vec<Connection>, Error> {
    log::start()?;
    let control = control::Listener::bind(location, &exports.pool)
        .map_err(|error| Error::new(ErrorKind::Io, format!("{location}: cannot open the control socket: {error}")))?;
    let (workers, threads) = worker::start(exports.policy().config.worker_count())?;
    let mut warming = None;
    let served = front::on_this_thread(async |io| {
        let signals = Signals::catch()?;
        let example = startup::example_volume(&exports.pool).await;
        let mut listeners = plan.inherited;
        // At boot, or at a takeover, an address may be on its way. Otherwise a missing one is a slip.
        let may_come_later = systemd::is_managed() || exports.policy().config.standby;
        let bind = |endpoint| Listener::bind(endpoint, may_come_later);
        for endpoint in &plan.own {
            listeners.push(bind(endpoint)?);
        }
        let metrics = plan.metrics.as_ref().map(bind).transpose()?;
        let endpoints: Vec<Endpoint> = listeners.iter().map(|listener| listener.endpoint.clone()).collect();
        let front = Front::new(io, exports.clone(), workers, listeners, metrics)?;
        front.resume(stored).await;
        startup::announce(location, &endpoints, example.as_deref(), exports.policy().tls_offer() == TlsOffer::Required);
        if !is_flusher {
            tracing::info!("without CAP_SYS_RESOURCE, a volume mounted on this host may stall when memory runs out");
        }
        warming = warm_up(exports.pool.clone());
        let reload = || {
            let policy = Policy::new(Config::load(&args)?)?;
            check_exposure(&policy, endpoints.iter()).map(|()| policy)
        };
        front.run(signals, &control, reload).await;
        Ok(())
    });
    // Clients are served for as long as a command still runs.
    control.finish();
    // Only a writer can leave proof that the next server finds the pool unchanged.
    let hand_over = systemd::has_store() && !exports.pool.is_read_only();
    let deadline = Instant::now() + if hand_over { DRAIN_BEFORE_HAND_OVER } else { DRAIN };
    let kept = threads.stop(Stop { hand_over, deadline });
    // The pool may close only when every other call has returned.
    let _ = warming.map(JoinHandle::join);
    served.map(|()| kept)
}

fn warm_up(pool: Pool) -> Option<JoinHandle<()>> {
    let work = move || {
        if let Err(error) = block_on(pool.warm_up()) {
            tracing::warn!("cannot prepare the pool for writes: {error}");
        }
    };
    // Without it, first requests are only slower.
    std::thread::Builder::new().name("warm-up".into()).spawn(work).ok()
}
