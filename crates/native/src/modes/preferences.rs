//! What each bot has asked the margin mode and the leverage to be, and what they were last read as.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use ordergate_base::json::object::Object;
use ordergate_base::time::secs;
use ordergate_protocol::{Decimal, Name};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::answer::Refusal;
use crate::market::Category;
use crate::positions::Leg;

/// No topic tells of a change of margin mode.
const MODE_LIFE: Duration = secs(60);
/// How long a refusal stands for a bot's entries, before one of them tries the change again.
const REFUSAL_LIFE: Duration = secs(5);
/// Of one bot. Bybit has fewer markets.
const MAX_WISHES: usize = 2000;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Setting {
    MarginMode,
    Leverage(Name),
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Value {
    Mode(Name),
    /// For the long and for the short position.
    Times([Decimal; 2]),
}

impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Setting::MarginMode => f.write_str("margin mode"),
            Setting::Leverage(market) => write!(f, "leverage of {market}"),
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Value::Mode(mode) => f.write_str(mode),
            Value::Times([long, short]) if long == short => write!(f, "{}", long.normalize()),
            Value::Times([long, short]) => write!(f, "{} long and {} short", long.normalize(), short.normalize()),
        }
    }
}

impl Value {
    /// The leverage that one market's position rows show.
    pub(super) fn of_rows(rows: &[String]) -> Option<Value> {
        let times = |other_leg: u8| {
            let mut rows = rows.iter().map(|row| Object::parse(row));
            rows.find(|row| row.whole("positionIdx") != Some(other_leg))?.positive("leverage")
        };
        Some(Value::Times([times(2)?, times(1)?]))
    }
}

struct Wish {
    value: Value,
    /// It is not only from the journal.
    is_of_this_run: bool,
    refusal: Option<(Instant, String)>,
}

pub(super) struct Reading {
    /// `None` where the account has no such setting.
    value: Option<Value>,
    at: Instant,
    /// The connection of the private stream that would have told of a change since.
    connection: Option<u64>,
}

#[derive(Default)]
pub struct Wishes {
    by_bot: BTreeMap<Name, BTreeMap<Setting, Wish>>,
    readings: BTreeMap<Setting, Reading>,
}

/// The form in which the journal keeps the wishes.
type Memo = BTreeMap<Name, Vec<(Setting, Value)>>;

impl Wishes {
    /// Takes back the wishes of earlier runs.
    pub fn recall(&mut self, memo: &str) {
        for (bot, wishes) in serde_json::from_str::<Memo>(memo).unwrap_or_default() {
            let own = self.by_bot.entry(bot).or_default();
            for (setting, value) in wishes {
                own.entry(setting).or_insert(Wish { value, is_of_this_run: false, refusal: None });
            }
        }
    }

    pub(super) fn memo(&self, is_bot: impl Fn(&Name) -> bool) -> String {
        let listed = |own: &BTreeMap<Setting, Wish>| {
            own.iter().map(|(setting, wish)| (setting.clone(), wish.value.clone())).collect()
        };
        let memo: Memo =
            self.by_bot.iter().filter(|(bot, _)| is_bot(bot)).map(|(bot, own)| (bot.clone(), listed(own))).collect();
        serde_json::to_string(&memo).unwrap_or_default()
    }

    /// Returns whether it is news.
    pub(super) fn wish(&mut self, bot: &Name, setting: &Setting, value: &Value) -> Result<bool, Refusal> {
        let own = self.by_bot.entry(bot.clone()).or_default();
        if let Some(known) = own.get_mut(setting).filter(|known| known.value == *value) {
            known.is_of_this_run = true;
            return Ok(false);
        }
        if own.len() >= MAX_WISHES && !own.contains_key(setting) {
            return Err(Refusal::invalid(format!("{bot} has asked for a leverage in {MAX_WISHES} markets already")));
        }
        own.insert(setting.clone(), Wish { value: value.clone(), is_of_this_run: true, refusal: None });
        Ok(true)
    }

    pub(super) fn forget(&mut self, bot: &Name, setting: &Setting) {
        self.by_bot.get_mut(bot).map(|own| own.remove(setting));
    }

    fn get(&self, bot: &Name, setting: &Setting) -> Option<&Wish> {
        self.by_bot.get(bot)?.get(setting)
    }

    pub(super) fn wants(&self, bot: &Name, setting: &Setting, value: &Value) -> bool {
        self.get(bot, setting).is_some_and(|wish| wish.value == *value)
    }

    /// Whether the bot has asked in this run for what the account has.
    pub(super) fn relies_on(&self, bot: &Name, setting: &Setting) -> bool {
        self.get(bot, setting).is_some_and(|wish| wish.is_of_this_run && wish.refusal.is_none())
    }

    /// Returns whether the cause is a new one.
    pub(super) fn on_refused(&mut self, bot: &Name, setting: &Setting, why: &str) -> bool {
        let Some(wish) = self.by_bot.get_mut(bot).and_then(|own| own.get_mut(setting)) else { return false };
        wish.refusal.replace((Instant::now(), why.to_owned())).is_none_or(|(_, earlier)| earlier != why)
    }

    pub(super) fn recent_refusal(&self, bot: &Name, setting: &Setting) -> Option<&str> {
        let (at, why) = self.get(bot, setting)?.refusal.as_ref()?;
        (at.elapsed() < REFUSAL_LIFE).then_some(why)
    }

    /// A wish of the bot's for the market that is not known to hold. `connection` is the private stream's present one.
    pub(super) fn unmet(&self, bot: &Name, market: &Name, connection: Option<u64>) -> Option<(Setting, Value)> {
        let own = self.by_bot.get(bot).filter(|_| Category::Spot.symbol_of(market).is_none())?;
        [Setting::MarginMode, Setting::Leverage(market.clone())].into_iter().find_map(|setting| {
            let wish = own.get(&setting)?;
            let holds = self.readings.get(&setting).is_some_and(|reading| {
                let is_followed =
                    setting != Setting::MarginMode && connection.is_some() && reading.connection == connection;
                (is_followed || reading.at.elapsed() < MODE_LIFE)
                    && reading.value.as_ref().is_none_or(|value| *value == wish.value)
            });
            (!holds).then(|| (setting, wish.value.clone()))
        })
    }

    pub(super) fn on_read(&mut self, setting: &Setting, value: Option<Value>, connection: Option<u64>) {
        let wishes = self.by_bot.values_mut().filter_map(|own| own.get_mut(setting));
        wishes.filter(|wish| Some(&wish.value) == value.as_ref()).for_each(|wish| wish.refusal = None);
        self.readings.insert(setting.clone(), Reading { value, at: Instant::now(), connection });
    }

    /// The stream has shown a leg's leverage. Its row may be older than the reading, so it only casts doubt on that.
    pub fn on_position_row(&mut self, leg: &Leg, row: &Object<'_>) {
        let setting = Setting::Leverage(leg.market.clone());
        let known = match self.readings.get(&setting).and_then(|reading| reading.value.as_ref()) {
            Some(Value::Times([long, short])) => Some(if leg.index == Some(2) { *short } else { *long }),
            _ => None,
        };
        if row.has("leverage") && row.positive("leverage") != known {
            self.readings.remove(&setting);
        }
    }

    pub(super) fn last_read(&self, setting: &Setting) -> Option<Option<Value>> {
        self.readings.get(setting).map(|reading| reading.value.clone())
    }

    /// Likewise, if that reading has come in after this time.
    pub(super) fn read_after(&self, setting: &Setting, time: Instant) -> Option<Option<Value>> {
        self.readings.get(setting).filter(|reading| reading.at > time).map(|reading| reading.value.clone())
    }

    pub(super) fn take_reading(&mut self, setting: &Setting) -> Option<Reading> {
        self.readings.remove(setting)
    }

    pub(super) fn restore_reading(&mut self, setting: &Setting, reading: Option<Reading>) {
        self.readings.extend(reading.map(|reading| (setting.clone(), reading)));
    }
}
