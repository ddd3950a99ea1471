//! What a node's threads share: its config, its roster, and the way that clients take now.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ordergate_base::time::{Time, secs};
use ordergate_native as native;
use ordergate_protocol::{ClusterStatus, Error, ErrorCode, Name};
use tokio::sync::{Notify, mpsc, watch};

use super::roster::{Heartbeat, Leader, OwnState, Roster};
use crate::config::Config;
use crate::config::cluster::Settings;
use crate::runner::{Clock, ClusterNode, Control, Loss};
use crate::server;

/// Beyond the lease, a takeover takes no longer than this. Clients give up on `hello` after 10 s.
const TAKEOVER: Duration = secs(3);
const LONGEST_WAIT: Duration = secs(8);

pub(super) struct NodeState {
    pub(super) clock: Clock,
    /// Random, so that this process knows itself from another with its name.
    pub(super) instance: u64,
    config: watch::Sender<(Arc<Config>, Arc<Settings>)>,
    state: Mutex<State>,
    route: watch::Sender<Route>,
    /// The other nodes should hear of this one now.
    news: watch::Sender<()>,
    /// etcd should be read now.
    pub(super) hurry: Notify,
    /// Another node has connected, so a dial that has failed may work now.
    pub(super) node_came: Notify,
}

#[derive(Default)]
struct State {
    roster: Roster,
    channels: Option<Arc<GatewayChannels>>,
    /// By account: this host's own. A trial uses them and makes them, and the journal keeps them.
    logins: BTreeMap<Name, String>,
}

/// The ways into the gateway that runs on this node.
pub(super) struct GatewayChannels {
    pub control: mpsc::Sender<Control>,
    pub socket: mpsc::Sender<server::Arrival>,
    /// By account that has a port.
    pub native: Vec<mpsc::Sender<native::Arrival>>,
}

#[derive(Clone)]
pub(super) enum Route {
    Local(Arc<GatewayChannels>),
    Remote(Leader),
    /// Since then.
    None(Instant),
}

impl Route {
    fn is(&self, other: &Route) -> bool {
        match (self, other) {
            (Route::Local(one), Route::Local(other)) => Arc::ptr_eq(one, other),
            (Route::Remote(one), Route::Remote(other)) => one == other,
            (Route::None(_), Route::None(_)) => true,
            _ => false,
        }
    }
}

fn with_settings(config: Config) -> (Arc<Config>, Arc<Settings>) {
    let settings = config.cluster.clone().expect("a node's config has `[cluster]`, and no reload removes it");
    (Arc::new(config), Arc::new(settings))
}

impl NodeState {
    pub(super) fn new(config: Config, clock: Clock) -> Arc<NodeState> {
        Arc::new(NodeState {
            clock,
            instance: fastrand::u64(..),
            config: watch::Sender::new(with_settings(config)),
            state: Mutex::default(),
            route: watch::Sender::new(Route::None(Instant::now())),
            news: watch::Sender::new(()),
            hurry: Notify::new(),
            node_came: Notify::new(),
        })
    }

    pub(super) fn config(&self) -> Arc<Config> {
        self.config.borrow().0.clone()
    }

    pub(super) fn settings(&self) -> Arc<Settings> {
        self.config.borrow().1.clone()
    }

    pub(super) async fn until_config(&self, test: impl Fn(&Config) -> bool) {
        let _ = self.config.subscribe().wait_for(|(config, _)| test(config)).await;
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn read<T>(&self, read: impl FnOnce(&Roster, Instant) -> T) -> T {
        read(&self.lock().roster, Instant::now())
    }

    /// Changes the roster, and tells whoever that concerns. Time alone changes it too, so call this now and then.
    pub(super) fn update(&self, change: impl FnOnce(&mut Roster, Instant)) {
        self.change(|state, now| change(&mut state.roster, now));
    }

    pub(super) fn update_own(&self, change: impl FnOnce(&mut OwnState)) {
        self.update(|roster, _| change(&mut roster.own));
    }

    fn change(&self, change: impl FnOnce(&mut State, Instant)) {
        let mut state = self.lock();
        let now = Instant::now();
        let headline = |own: &OwnState| {
            (own.term.clone(), own.is_fenced, own.stop, own.problem.is_some(), own.caught_up.is_some())
        };
        let before = headline(&state.roster.own);
        change(&mut state, now);
        if headline(&state.roster.own) != before {
            self.news.send_replace(());
        }
        let route = match &state.channels {
            Some(channels) if state.roster.is_leading(now) => Route::Local(channels.clone()),
            _ => state.roster.leader(now).map_or(Route::None(now), Route::Remote),
        };
        if !self.route.borrow().is(&route) {
            self.route.send_replace(route);
            self.hurry.notify_one();
        }
    }

    /// The term begins or ends with them.
    pub(super) fn set_channels(&self, channels: Option<GatewayChannels>, change: impl FnOnce(&mut OwnState)) {
        self.change(|state, _| {
            state.channels = channels.map(Arc::new);
            change(&mut state.roster.own);
        });
    }

    /// Those of a gateway that is still stopping, too.
    pub(super) fn channels(&self) -> Option<Arc<GatewayChannels>> {
        self.lock().channels.clone()
    }

    pub(super) fn logins(&self) -> BTreeMap<Name, String> {
        self.lock().logins.clone()
    }

    pub(super) fn keep_login(&self, account: &Name, login: String) {
        self.lock().logins.insert(account.clone(), login);
    }

    pub(super) fn route(&self) -> Route {
        self.route.borrow().clone()
    }

    /// The route, after waiting out a takeover if one may be under way.
    pub(super) async fn await_route(&self) -> Route {
        if let Route::None(since) = self.route() {
            let _ = tokio::time::timeout_at((since + self.patience()).into(), self.until_leader()).await;
        }
        self.route()
    }

    /// How long a client is kept waiting for a leader.
    pub(super) fn patience(&self) -> Duration {
        (self.settings().lease + TAKEOVER).min(LONGEST_WAIT)
    }

    pub(super) async fn until_route(&self, test: impl FnMut(&Route) -> bool) {
        let _ = self.route.subscribe().wait_for(test).await;
    }

    pub(super) async fn until_leader(&self) {
        self.until_route(|route| !matches!(route, Route::None(_))).await;
    }

    pub(super) async fn until_leader_is_not(&self, leader: &Leader) {
        self.until_route(|route| !matches!(route, Route::Remote(present) if present == leader)).await;
    }

    pub(super) fn news(&self) -> watch::Receiver<()> {
        self.news.subscribe()
    }

    pub(super) fn heartbeat(&self) -> Heartbeat {
        self.read(|roster, now| roster.heartbeat(now, self.clock.now(), &self.settings()))
    }

    /// Sets the clock to the leader's, unless a gateway runs on it.
    pub(super) fn take_time(&self, time: Time) {
        self.read(|roster, _| {
            if roster.own.term.is_none() {
                self.clock.set(time);
            }
        });
    }

    pub(super) fn no_leader(&self, why: Option<String>) -> Error {
        let why = why.unwrap_or_else(|| self.read(|roster, _| roster.why_leaderless()));
        let message = format!("no leader is in reach: {why}. To get out, use `ordergate cancel-all --direct`");
        Error::new(ErrorCode::NoLeader, message)
    }
}

impl ClusterNode for NodeState {
    fn status(&self) -> ClusterStatus {
        self.read(|roster, now| roster.status(now, &self.settings()))
    }

    fn choose_successor(&self, wanted: Option<&Name>) -> Result<Name, Error> {
        self.read(|roster, now| roster.choose_successor(now, &self.settings(), wanted))
    }

    fn is_unreached(&self) -> bool {
        self.read(Roster::is_unreached)
    }

    fn report(&self, is_fenced: bool, problem: Option<String>) {
        self.update_own(|own| {
            own.is_fenced = is_fenced;
            own.problem = problem;
        });
    }

    fn report_losses(&self, lost: BTreeMap<Name, Loss>) {
        self.update_own(|own| own.lost = lost);
    }

    fn set_config(&self, config: Config) {
        self.config.send_replace(with_settings(config));
        self.news.send_replace(());
    }
}
