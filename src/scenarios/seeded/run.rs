//! The course of one seed.

use std::time::Duration;

use ordergate_base::time::{Time, ms, secs};
use ordergate_protocol::AccountState;
use serde_json::{Value, json};

use super::checks::{Checks, Judge};
use super::ladder::{Ladder, MAKER};
use super::plan::{FOLLOWER, Plan, Profile, STRATEGIES};
use crate::scenarios::bot::Bot;
use crate::scenarios::network::Faults;
use crate::scenarios::world::World;

const TURNS: usize = 250;
/// The bot that halts, resumes and reads everybody's positions.
const ADMIN: usize = STRATEGIES;

pub struct Run {
    pub world: World,
    pub judge: Judge,
    /// When each market that is closed opens again.
    pub reopen_at: [Time; 2],
    /// When there is room on the disk again, while it is full.
    pub disk_freed_at: Option<Time>,
    /// The quotes of the market maker, if this seed has one.
    pub ladder: Option<Ladder>,
}

/// Sends a request as an admin. The gateway must be running.
pub fn ask_as_admin(world: &mut World, request: Value) -> Value {
    if world.bots[ADMIN].client.is_none() {
        world.connect(ADMIN, 0);
        assert_eq!(world.ask(ADMIN, json!({"op": "hello"}))["ok"], true);
    }
    let reply = world.ask(ADMIN, request);
    // On a full disk a halt is in force, though it says that it is not recorded.
    assert!(reply["ok"] == true || reply["error"]["code"] == "journal_unavailable", "{reply}");
    reply
}

impl Run {
    pub fn new(seed: u64, checks: Checks, verbose: bool) -> Run {
        // The world and the venue start their own numbers from the seed itself.
        let mut random = fastrand::Rng::with_seed(!seed);
        let plan = Plan::new(seed, &mut random);
        if verbose {
            println!("{plan:?}");
        }
        let mut world = World::with_config(&plan.options(), &plan.config());
        world.markets = plan.markets;
        world.net.sent = Some(Vec::new());
        world.net.verbose = verbose;
        let faults = plan.network_faults(&mut random);
        let judge = Judge::new(plan, checks, &mut world);
        let ladder = random.bool().then(Ladder::default);
        let mut run = Run { world, judge, reopen_at: [Time::NEVER; 2], disk_freed_at: None, ladder };
        if run.judge.plan.profile == Profile::Narrow && random.u8(..4) == 0 {
            run.close_market(run.judge.plan.faulty_market);
            run.judge.start_beside_closed_market(&mut run.world);
        } else {
            run.world.await_state(AccountState::Ready, secs(120));
        }
        for bot in 0..STRATEGIES {
            let name = format!("s{bot}");
            let account = "main".into();
            let keep_orders = random.bool();
            run.world.bots.push(Bot { name, account, keep_orders, ..Bot::default() });
            run.rejoin(bot);
        }
        run.world.bots.push(Bot::default());
        if run.judge.plan.has_sub_account {
            run.open_sub_account();
        }
        run.world.net.faults = faults;
        run
    }

    /// Prints what the play does, among the traffic of a replay.
    pub fn narrate(&self, what: std::fmt::Arguments<'_>) {
        if self.world.net.verbose {
            println!("{} * {what}", self.world.now.millis());
        }
    }

    pub fn wait(&mut self, span: Duration) {
        self.judge.wait(&mut self.world, span);
    }

    pub fn play(&mut self) {
        let turns_per_fault = self.world.random.u32(6..60);
        let quiet_turn = self.world.random.usize(..TURNS * 2);
        for turn in 0..TURNS {
            let random = &mut self.world.random;
            let bot = random.usize(..STRATEGIES);
            let longest = [0, 4, 80, 1800][random.usize(..4)];
            let pause = ms(random.u64(0..=longest));
            self.wait(pause);
            self.end_some_faults();
            if turn == quiet_turn {
                self.pause_for_truth();
            } else if self.world.random.u32(..turns_per_fault) == 0 {
                self.disturb();
            } else if self.world.bots[bot].client.is_some() {
                if bot == MAKER && self.world.random.u8(..3) == 0 {
                    self.make_market();
                }
                self.trade(bot);
            } else if self.world.random.u8(..4) == 0 && self.disk_freed_at.is_none() {
                self.rejoin(bot);
            }
            if self.judge.plan.has_sub_account && self.disk_freed_at.is_none() && self.world.random.u8(..8) == 0 {
                self.wait(Duration::ZERO);
                self.rejoin_sub_account();
                self.trade_on_sub_account();
            }
            self.wait(Duration::ZERO);
        }
    }

    fn rejoin(&mut self, bot: usize) {
        self.narrate(format_args!("s{bot} rejoins"));
        assert_eq!(self.world.rejoin(bot)["ok"], true);
        if bot == FOLLOWER {
            self.follow_state();
        }
    }

    fn follow_state(&mut self) {
        for channel in ["positions", "balances"] {
            self.world.write(FOLLOWER, json!({"op": "subscribe", "account": "main", "channel": channel}));
        }
    }

    /// The faults stop, the markets stand still, and every strategy is connected.
    fn calm_down(&mut self) {
        self.narrate(format_args!("calm"));
        self.free_disk();
        if self.world.net.faults.no_sockets {
            self.judge.conditions.trouble = self.world.now;
        }
        self.world.net.faults = Faults::default();
        let backend = self.world.backend();
        backend.quirks = 0;
        backend.floor.still = true;
        for market in 0..2 {
            self.reopen_market(market);
        }
        for bot in 0..STRATEGIES {
            if self.world.bots[bot].client.is_none() {
                self.rejoin(bot);
            }
        }
        self.rejoin_sub_account();
    }

    /// A quiet point in the midst of the play.
    fn pause_for_truth(&mut self) {
        let faults = self.world.net.faults.clone();
        let quirks = self.world.backend().quirks;
        self.calm_down();
        self.judge.quiet_point(&mut self.world);
        self.world.net.faults = Faults { no_sockets: false, unreachable: false, ..faults };
        let backend = self.world.backend();
        backend.quirks = quirks;
        backend.floor.still = false;
    }

    /// A quiet point with the orders that rest, and another once every strategy has cancelled everything.
    pub fn finish(&mut self) {
        self.calm_down();
        self.judge.quiet_point(&mut self.world);
        self.resume();
        for bot in 0..STRATEGIES {
            self.cancel_all(bot);
        }
        self.judge.nothing_is_left(&mut self.world);
        self.judge.quiet_point(&mut self.world);
    }
}
