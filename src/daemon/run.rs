//! The run loop: takes a batch of inputs, steps the gateway, and carries out what it says.

use std::any::Any;
use std::path::PathBuf;
use std::pin::Pin;
use std::task::{self, Poll, Waker};
use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::task::spawn_local;
use tokio::time::{Instant, Sleep};

use super::systemd::Systemd;
use super::{Clock, Control, Gateway, metrics};
use crate::base::time::{Time, ms, secs};
use crate::config::Config;
use crate::engine::Input;
use crate::native::{self, Bridge, is_native_client};
use crate::net::Net;
use crate::net::ready::{Ready, Token};
use crate::server::{self, Server};
use crate::store::{OpenError, StateDir, Store};

/// A turn takes from no more sources once it has this many inputs. They share one commit.
const TURN: usize = 512;
/// The loop runs at least this often, so that a longer gap shows that the gateway was stalled.
const TICK: Duration = ms(40);
const STALL: Duration = ms(100);

pub(super) struct Runner {
    config: Config,
    source: Option<PathBuf>,
    /// When that file was last read.
    source_read: SystemTime,
    clock: Clock,
    gateway: Gateway,
    net: Net,
    server: Server,
    native: Option<NativeApi>,
    systemd: Systemd,
    ready: Ready,
    control: mpsc::Receiver<Control>,
    control_waker: Waker,
    timer: Pin<Box<Sleep>>,
    timer_waker: Waker,
    /// When the loop last looked at the clock.
    awake: Time,
    /// When the timer is due.
    armed: Time,
    /// When a stop gives up waiting for its cancels.
    stop_at: Time,
    /// The socket file and the state folder's lock.
    _held: Box<dyn Any>,
}

/// The bridge is dropped first, which ends the thread.
struct NativeApi {
    bridge: Bridge,
    waker: Waker,
    _thread: native::Thread,
}

impl Runner {
    /// A `service` owns the process: it takes the signals, and talks to systemd.
    pub fn new(
        mut config: Config,
        source: Option<PathBuf>,
        service: bool,
    ) -> anyhow::Result<(Runner, mpsc::Sender<Control>)> {
        let (to_control, control) = mpsc::channel(16);
        if service {
            forward(SignalKind::terminate(), &to_control, || Control::Stop)?;
            forward(SignalKind::interrupt(), &to_control, || Control::Stop)?;
            forward(SignalKind::user_defined2(), &to_control, || Control::StopForRestart)?;
            forward(SignalKind::hangup(), &to_control, || Control::Reload)?;
        }
        let dir = StateDir::lock(&config.state_dir)?;
        let ((tag, origin), clock) = (dir.identify()?, Clock::resume(&dir));
        config.set_tag(tag);
        let store = match Store::open(&dir.path) {
            Err(error @ OpenError::Newer { .. }) => return Err(error.into()),
            store => store.map_err(|error| error.to_string()),
        };
        let gateway =
            Gateway::new(config.engine.clone(), store, origin, config.retention, clock.now(), fastrand::u64(..))
                .map_err(|error| anyhow!(error))?;
        let ready = Ready::default();
        let net = Net::new(&config.egresses, ready.clone())?;
        let outcomes = native::Outcomes::default();
        let native = native::start(&config.native, outcomes.clone())?;
        let native = native.map(|(bridge, _thread)| NativeApi { bridge, waker: ready.add(Token::Native), _thread });
        if let Some(address) = config.metrics {
            metrics::serve(address, to_control.clone(), outcomes)
                .with_context(|| format!("cannot serve metrics on {address}"))?;
        }
        let (listener, socket_file) = server::listen(&config.socket, service)?;
        let server = Server::new(tokio::net::UnixListener::from_std(listener)?, config.peers.clone(), ready.clone());
        tracing::info!("listening on {}", config.socket.display());
        let (systemd, _held) = (Systemd::new(service), Box::new((socket_file, dir)));
        Ok((
            Runner {
                config,
                source,
                source_read: SystemTime::now(),
                awake: clock.now(),
                clock,
                gateway,
                net,
                server,
                native,
                systemd,
                control,
                control_waker: ready.add(Token::Control),
                timer: Box::pin(tokio::time::sleep(secs(0))),
                timer_waker: ready.add(Token::Timer),
                armed: Time::NEVER,
                ready,
                stop_at: Time::NEVER,
                _held,
            },
            to_control,
        ))
    }

    /// As a task, since waking the runtime's main future costs a system call each time. The loop shares out its own
    /// time, so the runtime's rationing of it would only break up its writes.
    pub async fn serve(self) -> anyhow::Result<()> {
        Ok(spawn_local(tokio::task::coop::unconstrained(self.run())).await?)
    }

    async fn run(mut self) {
        self.config.cpu.into_iter().for_each(pin);
        self.awake = self.clock.now();
        loop {
            self.wait().await;
            let mut inputs = 0;
            for _ in 0..self.ready.len() {
                let Some(token) = (inputs < TURN).then(|| self.ready.pop()).flatten() else { break };
                inputs += self.poll(token);
            }
            let now = self.step();
            if self.gateway.engine.is_stopped() || now >= self.stop_at {
                break;
            }
            self.server.set_journal_behind(self.gateway.is_journal_behind());
            self.systemd.tend(now, &self.gateway.engine);
            let deadline = self.gateway.deadline().min(self.server.deadline()).min(self.stop_at).min(now + TICK);
            // Moving the timer costs more than an early wake does.
            if deadline < self.armed {
                self.armed = deadline;
                self.timer.as_mut().reset(Instant::now() + deadline.since(now));
                if self.timer.as_mut().poll(&mut task::Context::from_waker(&self.timer_waker)).is_ready() {
                    self.timer_waker.wake_by_ref();
                }
            }
        }
        if !self.gateway.engine.is_stopped() {
            tracing::error!("stopping with cancels unconfirmed: orders may still rest at the venue");
        }
        self.gateway.close(self.clock.now());
        tracing::info!("stopped");
    }

    async fn wait(&self) {
        if !self.config.busy_poll.is_zero() {
            // Asking the kernel again and again spares the next input the time that waking a core takes.
            let until = self.clock.now() + self.config.busy_poll;
            while self.clock.now() < until {
                tokio::task::yield_now().await;
                if self.ready.len() > 0 {
                    return;
                }
            }
        }
        self.ready.wait().await;
    }

    /// The time. If the gateway was stalled, it hears of that before it hears of anything else.
    fn look_at_clock(&mut self) -> Time {
        let now = self.clock.now();
        let since = std::mem::replace(&mut self.awake, now);
        if now > since + STALL {
            if now > since + secs(1) {
                tracing::warn!("the gateway did not run for {:.1?}", now.since(since));
            }
            self.server.on_stall(since, now);
            self.gateway.handle(now, Input::Stalled { since });
        }
        now
    }

    /// Hands a source's inputs to the gateway, and says how many there were.
    fn poll(&mut self, token: Token) -> usize {
        let (mut count, now) = (0, self.look_at_clock());
        match token {
            Token::Timer => {
                self.armed = Time::NEVER;
                self.server.on_timer(now);
            }
            Token::Control => {
                while let Poll::Ready(Some(control)) =
                    self.control.poll_recv(&mut task::Context::from_waker(&self.control_waker))
                {
                    self.obey(control);
                }
            }
            // The time is read after each reply, since the budgets take it as proof that the request had arrived.
            Token::Calls | Token::Socket(_) => self.net.poll(token, |account, event| {
                self.gateway.handle(self.clock.now(), Input::Net(account, event));
                count += 1;
            }),
            Token::Listener | Token::Peer(_) => self.server.poll(now, token, |input| {
                self.gateway.handle(now, input);
                count += 1;
            }),
            Token::Native => {
                if let Some(NativeApi { bridge, waker, .. }) = &mut self.native {
                    bridge.poll(now, waker, |input| {
                        self.gateway.handle(now, input);
                        count += 1;
                    });
                }
            }
        }
        count
    }

    fn step(&mut self) -> Time {
        loop {
            if self.gateway.engine.wants_reload() {
                self.reload();
            }
            let now = self.look_at_clock();
            self.gateway.step(now);
            if self.gateway.engine.withdraw_late(self.clock.now()) {
                continue;
            }
            let out = self.gateway.engine.output();
            // The orders leave before their strategies are told.
            out.take_actions().for_each(|(account, action)| self.net.act(account, action));
            self.net.flush();
            out.take_lines(|client, line| match &mut self.native {
                Some(native) if is_native_client(client) => native.bridge.queue(client, line),
                _ => self.server.queue(client, line),
            });
            if let Some(native) = &mut self.native {
                native.bridge.flush(out.take_relayed());
            }
            let (close, mut inputs) = (std::mem::take(&mut out.close), Vec::new());
            self.server.flush(&mut inputs, |client| self.gateway.engine.owes_replies(client));
            inputs.extend(close.into_iter().filter_map(|client| self.server.close(client)));
            if inputs.is_empty() {
                return now;
            }
            inputs.into_iter().for_each(|input| self.gateway.handle(now, input));
        }
    }

    fn reload(&mut self) {
        let last_read = std::mem::replace(&mut self.source_read, SystemTime::now());
        let result = self
            .source
            .as_ref()
            .ok_or("this gateway has no config file".to_owned())
            .and_then(|path| Config::reload(path, last_read))
            .and_then(|new| {
                self.config
                    .fixed_difference(&new)
                    .map_or(Ok(()), |key| Err(format!("{key}: changing it needs a restart")))?;
                self.gateway.engine.reload(new.engine.clone())?;
                for input in self.server.set_peers(new.peers.clone()) {
                    self.gateway.handle(self.clock.now(), input);
                }
                self.native.iter().for_each(|native| native.bridge.reload(new.native.clone()));
                (self.gateway.retention, self.config) = (new.retention, new);
                Ok(())
            });
        match &result {
            Ok(()) => tracing::info!("the config is reloaded"),
            Err(why) => tracing::error!("the reload changed nothing: {why}"),
        }
        self.gateway.engine.answer_reloads(&result);
    }

    fn stop(&mut self, input: Input) {
        let now = self.clock.now();
        self.systemd.stopping();
        self.stop_at = now + self.config.shutdown_timeout;
        self.gateway.handle(now, input);
    }

    fn obey(&mut self, control: Control) {
        match control {
            Control::Stop | Control::StopForRestart if self.stop_at != Time::NEVER => {}
            Control::Stop => {
                tracing::info!("stopping");
                self.stop(Input::Stop);
            }
            Control::StopForRestart => {
                tracing::info!("stopping for a restart, without cancelling");
                self.stop(Input::StopForRestart);
            }
            Control::Reload => self.reload(),
            Control::Status(reply) => drop(reply.send(self.gateway.engine.status())),
        }
    }
}

fn forward(kind: SignalKind, to: &mpsc::Sender<Control>, control: fn() -> Control) -> anyhow::Result<()> {
    let (mut signals, to) = (signal(kind)?, to.clone());
    spawn_local(async move { while signals.recv().await.is_some() && to.send(control()).await.is_ok() {} });
    Ok(())
}

/// Ties this thread to a core. The journal's thread has started already, and stays free.
fn pin(cpu: u32) {
    let mut cores = CpuSet::new();
    // Orders may be resting, so a core that is not to be had is no reason to stay down.
    if let Err(error) = cores.set(cpu as usize).and_then(|()| sched_setaffinity(Pid::from_raw(0), &cores)) {
        tracing::error!("cpu: running on any core, since core {cpu} cannot be used: {error}");
    }
}
