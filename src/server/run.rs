//! `softpool serve`, from its flags to its exit.

use std::io::Write;
use std::rc::Rc;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::config::ServeArgs;
use super::daemon::Daemon;
use super::front::{self, Signals};
use super::plan::Plan;
use super::policy::Policy;
use super::systemd::{self, Inherited, handover};
use super::{background, front_ends, process, startup, worker};
use crate::commands;
use crate::device::rbd;
use crate::export::net::on_this_thread;
use crate::export::settings::invalid;
use crate::export::{FrontEnd, Kept, Stop, log};
use crate::{Error, ErrorKind, Location, OpenOptions, Pool, block_on};

/// How long clients that keep sending, or do not read, are served after the order to stop.
const DRAIN: Duration = Duration::from_secs(1);
/// The same while others wait to be handed over.
const DRAIN_BEFORE_HAND_OVER: Duration = Duration::from_millis(100);

/// Serves a pool until SIGTERM or SIGINT. Call it before any other thread starts. Its errors name what they concern.
pub(crate) fn run(args: ServeArgs) -> Result<(), Error> {
    let is_flusher = process::prepare();
    let Inherited { listeners, stored } = systemd::inherit()?;
    let policy = Policy::load(&args)?;
    let config = &policy.config;
    let path = config.pool.as_ref().ok_or_else(|| invalid("no pool is named; give POOL, or set `pool` in the file"))?;
    let location = Location::parse(path);
    if config.standby && !matches!(location, Location::Rbd(_)) {
        return Err(invalid("--standby needs a pool on Ceph, named rbd:POOL/IMAGE"));
    }
    let plan = Plan::new(config, listeners, args.background)?;
    policy.check_exposure(&plan.endpoints())?;
    if args.check_config {
        let text = toml::to_string(config).map_err(|error| invalid(format!("cannot print the settings: {error}")))?;
        let _ = std::io::stdout().write_all(text.as_bytes());
        return Ok(());
    }

    let about_pool = |error: Error| Error::new(error.kind(), format!("{location}: {error}"));
    if config.create && !config.read_only && location == Location::from(path) {
        block_on(startup::create_if_missing(path, config)).map_err(about_pool)?;
    }
    let obstacle = commands::write_obstacle(&location);
    let mut options = OpenOptions { read_only: config.read_only || obstacle.is_some(), ..OpenOptions::default() };
    options.cache_size = config.cache_size.map_or(options.cache_size, |size| size.0);
    options.read_cache = config.read_cache_bytes();
    // The sweep would free the scratch clones that have been handed over, so it waits until they are taken up.
    options.sweep = stored.is_empty();
    let (pool, lease, stored) = match location {
        Location::Rbd(_) => open_on_ceph(&location, &options, config.standby, stored),
        _ => commands::open_for_serving(&location, &options, args.background).map(|pool| (pool, None, stored)),
    }
    .map_err(about_pool)?;
    match obstacle {
        _ if config.read_only => tracing::info!("serving {location} read-only"),
        Some(why) => tracing::warn!("serving {location} read-only, because {why}"),
        None => {}
    }
    let daemon = Daemon::new(pool.clone(), args, policy, lease.clone());
    let outcome = match serve(&daemon, &location, plan, stored, is_flusher) {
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
    let pool = commands::open_for_serving(location, options, false).inspect_err(|error| {
        if error.kind() == ErrorKind::InUse {
            take_stored().abandon(error);
        }
    })?;
    Ok((pool, Some(lease), take_stored()))
}

fn serve(
    daemon: &Rc<Daemon>,
    location: &Location,
    plan: Plan,
    stored: handover::Stored,
    is_flusher: bool,
) -> Result<Kept, Error> {
    log::start()?;
    let control = commands::Listener::bind(location, &daemon.pool)
        .map_err(|error| Error::new(ErrorKind::Io, format!("{location}: cannot open the control socket: {error}")))?;
    let (workers, threads) = worker::start(daemon.policy.borrow().config.worker_count())?;
    // Only a writer can leave proof that the next server finds the pool unchanged.
    let hand_over = systemd::has_store() && !daemon.pool.is_read_only();
    let mut warming = None;
    let served = on_this_thread(async |io| {
        let signals = Signals::catch()?;
        let example = startup::example_volume(&daemon.pool).await;
        // At boot, or at a takeover, an address may be on its way. Otherwise a missing one is a slip.
        let listeners = plan.bind(systemd::is_managed() || daemon.policy.borrow().config.standby)?;
        let endpoints: Vec<_> = listeners.nbd.iter().map(|listener| listener.endpoint.clone()).collect();
        let front_ends = front_ends::open(io, daemon.clone(), listeners)?;
        stored.resume(&daemon.pool, &front_ends).await.into_iter().for_each(|connection| workers.serve(connection));
        daemon.pool.allow_sweep();
        front_ends.prepare().await?;
        if daemon.is_in_background() {
            background::report_ready()?;
        }
        startup::announce(location, &endpoints, example.as_deref(), daemon.policy.borrow().requires_tls());
        if !is_flusher {
            tracing::info!("without CAP_SYS_RESOURCE, a volume mounted on this host may stall when memory runs out");
        }
        warming = warm_up(daemon.pool.clone());
        front::run(daemon, &front_ends, &workers, &control, signals, &endpoints).await;
        Ok(if hand_over { front_ends.hand_over() } else { Kept::new() })
    });
    // Clients are served for as long as a command still runs.
    control.finish();
    let deadline = Instant::now() + if hand_over { DRAIN_BEFORE_HAND_OVER } else { DRAIN };
    let kept = threads.stop(Stop { hand_over, deadline });
    // The pool may close only when every other call has returned.
    let _ = warming.map(JoinHandle::join);
    served.map(|more| kept.into_iter().chain(more).collect())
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
