//! The run loop: takes a batch of inputs, steps the gateway, and carries out what it says.

use std::any::Any;
use std::pin::Pin;
use std::task::{self, Poll, Waker};
use std::time::Duration;

use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use ordergate_base::time::{Time, ms, secs};
use ordergate_engine::{Input, Lead};
use ordergate_native::{self as native, Bridge};
use tokio::sync::mpsc;
use tokio::task::spawn_local;
use tokio::time::{Instant, Sleep, sleep};

use super::leadership::Leadership;
use super::start::Parts;
use super::{Clock, ConnectionLimits, Control, Ending, Gateway, Source, Systemd, TermEnd};
use crate::config::Config;
use crate::net::Net;
use crate::net::ready::{Ready, Token};
use crate::server::Server;

/// A turn takes from no more sources once it has this many inputs. They share one commit.
const TURN: usize = 512;
/// The loop runs at least this often, so that a longer gap shows that the gateway was stalled.
pub(crate) const TICK: Duration = ms(40);
/// A gap between two turns that counts as a stall.
pub(crate) const STALL: Duration = ms(100);
/// A stall that is longer than this is logged.
const LONG_STALL: Duration = secs(1);
/// How long a leader that steps down waits for the venues to answer what it has sent.
const DRAIN: Duration = ms(300);
/// How long a stop waits for the answers to what bots have asked already.
const BOTS_DRAIN: Duration = secs(1);

pub(crate) struct Runner {
    config: Config,
    source: Source,
    clock: Clock,
    gateway: Gateway,
    net: Net,
    server: Server,
    native: Option<NativeApi>,
    leadership: Option<Leadership>,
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
    has_stepped_down: bool,
    /// The socket file and the state folder's lock.
    _held: Box<dyn Any>,
}

/// The bridge is dropped first, which ends the thread.
struct NativeApi {
    bridge: Bridge,
    waker: Waker,
    thread: native::Thread,
    /// Until when a stop waits for the requests that the ports have taken.
    drain_until: Time,
}

impl Runner {
    pub fn new(parts: Parts) -> anyhow::Result<Runner> {
        let Parts { config, source, clock, gateway, acceptor, native, control, systemd, node, held } = parts;
        let ready = Ready::default();
        if let Some(replica) = gateway.replica() {
            replica.set_waker(ready.add(Token::Replica));
        }
        Ok(Runner {
            net: Net::new(&config.egresses, ready.clone())?,
            server: Server::new(acceptor, config.peers.clone(), ConnectionLimits::of(&config).clients, ready.clone()),
            native: native.map(|(bridge, thread)| NativeApi {
                bridge,
                waker: ready.add(Token::Native),
                thread,
                drain_until: Time(0),
            }),
            config,
            source,
            awake: clock.now(),
            clock,
            gateway,
            leadership: node.map(Leadership::new),
            systemd,
            control,
            control_waker: ready.add(Token::Control),
            timer: Box::pin(sleep(secs(0))),
            timer_waker: ready.add(Token::Timer),
            armed: Time::NEVER,
            ready,
            stop_at: Time::NEVER,
            has_stepped_down: false,
            _held: held,
        })
    }

    /// As a task, since waking the runtime's main future costs a system call each time. The loop shares out its own
    /// time, so the runtime's rationing of it would only break up its writes.
    pub async fn serve(self) -> anyhow::Result<Runner> {
        Ok(spawn_local(tokio::task::coop::unconstrained(self.run())).await?)
    }

    /// Serves from when etcd has the term's first records until it has the last. Returns the gateway too, since its
    /// journal may take a while to close.
    pub async fn serve_term(mut self) -> anyhow::Result<(TermEnd, Gateway)> {
        self.await_confirmation().await.map_err(anyhow::Error::msg)?;
        if let Some(leadership) = &self.leadership {
            self.gateway.engine.set_cluster(leadership.node.status());
        }
        let mut runner = self.serve().await?;
        let mut unrecorded = None;
        if let Err(why) = runner.await_confirmation().await {
            tracing::warn!("etcd may lack this node's last records: {why}");
            unrecorded = Some(runner.gateway.engine.asks());
        }
        runner.carry_out(runner.clock.now()).await;
        Ok((TermEnd { ending: runner.ending(), unrecorded }, runner.gateway))
    }

    pub fn ending(&self) -> Ending {
        if self.has_stepped_down {
            Ending::SteppedDown {
                successor: self.leadership.as_ref().and_then(|leadership| leadership.successor.clone()),
            }
        } else if self.gateway.engine.has_cancels_out() {
            Ending::StoppedWithCancelsOut
        } else {
            Ending::Stopped
        }
    }

    /// It ends within the time that puts a lead in doubt.
    async fn await_confirmation(&mut self) -> Result<(), String> {
        while !self.gateway.is_confirmed(self.clock.now()) {
            if let Lead::InDoubt(why) = self.gateway.lead() {
                return Err(why.clone());
            }
            sleep(ms(1)).await;
        }
        Ok(())
    }

    async fn run(mut self) -> Runner {
        if let Some(cpu) = self.config.cpu {
            pin_to_core(cpu);
        }
        self.awake = self.clock.now();
        self.gateway.engine.output().wall_clock = self.clock.wall();
        loop {
            self.wait().await;
            let mut inputs = 0;
            for _ in 0..self.ready.len() {
                if inputs >= TURN {
                    break;
                }
                let Some(token) = self.ready.pop() else { break };
                inputs += self.poll(token);
            }
            let now = self.step().await;
            if (self.gateway.engine.is_stopped() && !self.is_draining(now)) || now >= self.stop_at {
                break;
            }
            self.server.set_journal_behind(self.gateway.is_journal_behind());
            if self.systemd.is_due(now) {
                self.systemd.tell(now, &self.gateway.engine.summary());
            }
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
        self.gateway.close(self.clock.now());
        self
    }

    fn is_draining(&self, now: Time) -> bool {
        let owes_a_bot = |native: &NativeApi| now < native.drain_until && native.thread.is_talking();
        (self.leadership.is_some() && self.gateway.engine.has_orders_in_flight()) || self.native.iter().any(owes_a_bot)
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
            if now > since + LONG_STALL {
                tracing::warn!("the gateway did not run for {:.1?}", now.since(since));
            }
            self.server.on_stall(since, now);
            self.gateway.handle(now, Input::Stalled { since });
        }
        now
    }

    /// Hands a source's inputs to the gateway, and says how many there were.
    fn poll(&mut self, token: Token) -> usize {
        let mut count = 0;
        let now = self.look_at_clock();
        match token {
            Token::Timer => {
                self.armed = Time::NEVER;
                self.server.on_timer(now);
                self.gateway.engine.output().wall_clock = self.clock.wall();
            }
            // Each step looks for confirmations.
            Token::Replica => {}
            Token::Control => {
                while let Poll::Ready(Some(control)) =
                    self.control.poll_recv(&mut task::Context::from_waker(&self.control_waker))
                {
                    self.obey(control);
                }
            }
            // The time is read after each reply, since the budgets take it as proof that the request had arrived.
            Token::Calls | Token::Socket(_) => self.net.poll(token, |account, event| {
                let now = self.clock.now();
                if let Some(leadership) = &mut self.leadership {
                    leadership.losses.note(now, account, &event);
                }
                self.gateway.handle(now, Input::Net(account, event));
                count += 1;
            }),
            Token::Listener | Token::Peer(_) => self.server.poll(now, token, |input| {
                self.gateway.handle(now, input);
                count += 1;
            }),
            Token::Native => {
                if let Some(NativeApi { bridge, waker, .. }) = &mut self.native {
                    bridge.poll(waker, |input| {
                        self.gateway.handle(now, input);
                        count += 1;
                    });
                }
            }
        }
        count
    }

    async fn step(&mut self) -> Time {
        loop {
            if self.gateway.engine.wants_reload() {
                self.reload();
            }
            let now = self.look_at_clock();
            if let Some(why) = self.leadership.as_mut().and_then(|leadership| leadership.tend(now, &mut self.gateway)) {
                self.step_down(why);
            }
            self.gateway.step(now);
            let later = self.clock.now();
            if self.gateway.withdraw_late(later) {
                continue;
            }
            let inputs = self.carry_out(later).await;
            if inputs.is_empty() {
                return now;
            }
            for input in inputs {
                self.gateway.handle(now, input);
            }
        }
    }

    /// Sends the gateway's output. Returns what the writing has shown of the clients, such as that one has gone.
    async fn carry_out(&mut self, now: Time) -> Vec<Input> {
        self.gateway.release(now);
        let out = self.gateway.engine.output();
        // The orders leave before their strategies are told.
        for (account, action) in out.take_actions() {
            self.net.act(account, action);
        }
        self.net.flush();
        self.net.let_calls_leave().await;
        out.take_lines(|client, line| self.server.queue(client, line));
        if let Some(native) = &mut self.native {
            native.bridge.flush(out);
        }
        let close = std::mem::take(&mut out.close);
        let mut inputs = Vec::new();
        self.server.flush(&mut inputs, |client| self.gateway.engine.owes_replies(client));
        inputs.extend(close.into_iter().filter_map(|client| self.server.close(client)));
        inputs
    }

    fn reload(&mut self) {
        let result = self.source.reload(&self.config).and_then(|new| {
            self.gateway.engine.reload(new.engine.clone())?;
            for input in self.server.set_peers(new.peers.clone()) {
                self.gateway.handle(self.clock.now(), input);
            }
            if let Some(native) = &self.native {
                native.bridge.reload(new.native.clone());
            }
            if let Some(leadership) = &self.leadership {
                leadership.node.set_config(new.clone());
            }
            self.gateway.retention = new.retention;
            self.config = new;
            Ok(())
        });
        Source::log_reload(&result);
        self.gateway.engine.answer_reloads(&result);
    }

    fn stop(&mut self, input: Input) {
        let now = self.clock.now();
        self.systemd.stopping();
        if let Some(native) = &mut self.native {
            native.thread.begin_to_stop();
            native.drain_until = now + BOTS_DRAIN;
        }
        self.stop_at = now + self.config.shutdown_timeout;
        self.gateway.handle(now, input);
    }

    /// What is left of the cancels is in the records, for the next leader.
    fn step_down(&mut self, why: String) {
        let now = self.clock.now();
        if self.stop_at > now + DRAIN {
            tracing::info!("stepping down: {why}");
            self.stop_at = now + DRAIN;
            self.has_stepped_down = true;
            self.gateway.handle(now, Input::StopLeading(why));
        }
    }

    fn look_for_successor(&mut self) {
        if let Some(leadership) = &mut self.leadership {
            leadership.look_for_successor();
        }
    }

    fn has_successor(&self) -> bool {
        self.leadership.as_ref().is_some_and(|leadership| leadership.successor.is_some())
    }

    /// If another node carries on, a stop ends only this host's strategies.
    fn stop_for_good(&mut self) {
        if !self.has_successor() {
            return self.stop(Input::Stop);
        }
        if self.config.engine.cancel_on_shutdown {
            let now = self.clock.now();
            for input in self.server.close_local() {
                self.gateway.handle(now, input);
            }
        }
        self.stop_for_restart();
    }

    /// With a successor, the next step hands over.
    fn stop_for_restart(&mut self) {
        if !self.has_successor() {
            self.stop(Input::StopForRestart);
        }
    }

    fn obey(&mut self, control: Control) {
        match control {
            Control::Stop | Control::StopForRestart if self.stop_at != Time::NEVER => {}
            Control::Stop => {
                tracing::info!("stopping");
                self.look_for_successor();
                self.stop_for_good();
            }
            Control::StopForRestart => {
                tracing::info!("stopping for a restart, without cancelling");
                self.look_for_successor();
                self.stop_for_restart();
            }
            Control::Deposed(why) => self.step_down(why),
            Control::HandOver { to, why } => {
                if let Some(leadership) = &mut self.leadership
                    && leadership.successor.is_none()
                    && let Ok(node) = leadership.node.choose_successor(Some(&to))
                {
                    tracing::warn!("{why}");
                    leadership.successor = Some(node);
                }
            }
            Control::Lend(loan, reply) => {
                let is_granted = self.gateway.engine.lend(self.clock.now(), &loan);
                let _ = reply.send(is_granted);
            }
            Control::Reload => self.reload(),
            Control::Status(reply) => {
                let _ = reply.send(self.gateway.engine.status());
            }
        }
    }
}

/// Ties this thread to a core. The journal's thread and the opener have started already, and stay free.
fn pin_to_core(cpu: u32) {
    let mut cores = CpuSet::new();
    // Orders may be resting, so a core that is not to be had is no reason to stay down.
    if let Err(error) = cores.set(cpu as usize).and_then(|()| sched_setaffinity(Pid::from_raw(0), &cores)) {
        tracing::error!("cpu: running on any core, since core {cpu} cannot be used: {error}");
    }
}
