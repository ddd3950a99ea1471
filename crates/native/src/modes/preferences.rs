//! What each bot has asked the margin mode and the leverage to be, and what they were last read as.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use ordergate_base::time::secs;
use ordergate_protocol::{Decimal, Name};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::positions::Leg;
use crate::refusal::Refusal;

/// How long a reading counts that no stream keeps current. None tells of a change of margin mode.
const READING_LIFE: Duration = secs(60);
/// How long a refusal stands for a bot's entries, before one of them tries the change again.
const REFUSAL_LIFE: Duration = secs(5);
/// Of one bot. A venue has fewer markets.
const MAX_PREFERENCES: usize = 2000;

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
    Leverage([Decimal; 2]),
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
            Value::Leverage([long, short]) if long == short => write!(f, "{}", long.normalize()),
            Value::Leverage([long, short]) => write!(f, "{} long and {} short", long.normalize(), short.normalize()),
        }
    }
}

/// What one bot has asked one setting to be.
struct Preference {
    value: Value,
    /// The bot has asked for it since the gateway started, and not only in an earlier run.
    is_of_this_run: bool,
    /// When the change was last refused, and why.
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
pub(crate) struct Preferences {
    by_bot: BTreeMap<Name, BTreeMap<Setting, Preference>>,
    readings: BTreeMap<Setting, Reading>,
}

/// The form in which the journal keeps the preferences.
type Memo = BTreeMap<Name, Vec<(Setting, Value)>>;

impl Preferences {
    /// Takes back the preferences of earlier runs.
    pub fn recall(&mut self, memo: &str) {
        for (bot, preferences) in serde_json::from_str::<Memo>(memo).unwrap_or_default() {
            let own = self.by_bot.entry(bot).or_default();
            for (setting, value) in preferences {
                own.entry(setting).or_insert(Preference { value, is_of_this_run: false, refusal: None });
            }
        }
    }

    pub(super) fn memo(&self, is_bot: impl Fn(&Name) -> bool) -> String {
        let listed = |own: &BTreeMap<Setting, Preference>| {
            own.iter().map(|(setting, preference)| (setting.clone(), preference.value.clone())).collect()
        };
        let memo: Memo =
            self.by_bot.iter().filter(|(bot, _)| is_bot(bot)).map(|(bot, own)| (bot.clone(), listed(own))).collect();
        serde_json::to_string(&memo).unwrap_or_default()
    }

    /// Notes what a bot has asked for. Returns whether that differs from what it had asked for before.
    pub(super) fn note(&mut self, bot: &Name, setting: &Setting, value: &Value) -> Result<bool, Refusal> {
        let own = self.by_bot.entry(bot.clone()).or_default();
        if let Some(known) = own.get_mut(setting).filter(|known| known.value == *value) {
            known.is_of_this_run = true;
            return Ok(false);
        }
        if own.len() >= MAX_PREFERENCES && !own.contains_key(setting) {
            return Err(Refusal::invalid(format!(
                "{bot} has asked for a leverage in {MAX_PREFERENCES} markets already"
            )));
        }
        own.insert(setting.clone(), Preference { value: value.clone(), is_of_this_run: true, refusal: None });
        Ok(true)
    }

    pub(super) fn forget(&mut self, bot: &Name, setting: &Setting) {
        if let Some(own) = self.by_bot.get_mut(bot) {
            own.remove(setting);
        }
    }

    fn get(&self, bot: &Name, setting: &Setting) -> Option<&Preference> {
        self.by_bot.get(bot)?.get(setting)
    }

    pub(super) fn wants(&self, bot: &Name, setting: &Setting, value: &Value) -> bool {
        self.get(bot, setting).is_some_and(|preference| preference.value == *value)
    }

    /// Whether the bot has asked in this run for what the account has.
    pub(super) fn relies_on(&self, bot: &Name, setting: &Setting) -> bool {
        self.get(bot, setting).is_some_and(|preference| preference.is_of_this_run && preference.refusal.is_none())
    }

    /// Returns whether the cause is a new one.
    pub(super) fn on_refused(&mut self, bot: &Name, setting: &Setting, why: &str) -> bool {
        let Some(preference) = self.by_bot.get_mut(bot).and_then(|own| own.get_mut(setting)) else { return false };
        preference.refusal.replace((Instant::now(), why.to_owned())).is_none_or(|(_, earlier)| earlier != why)
    }

    pub(super) fn recent_refusal(&self, bot: &Name, setting: &Setting) -> Option<&str> {
        let (at, why) = self.get(bot, setting)?.refusal.as_ref()?;
        (at.elapsed() < REFUSAL_LIFE).then_some(why)
    }

    /// A preference of the bot's for the market that is not known to hold. `connection` is the private stream's
    /// present one.
    pub(super) fn unmet(&self, bot: &Name, market: &Name, connection: Option<u64>) -> Option<(Setting, Value)> {
        let own = self.by_bot.get(bot)?;
        for setting in [Setting::MarginMode, Setting::Leverage(market.clone())] {
            if let Some(preference) = own.get(&setting)
                && !self.is_known_to_be(&setting, &preference.value, connection)
            {
                return Some((setting, preference.value.clone()));
            }
        }
        None
    }

    /// An account that has no such setting counts as having any value.
    fn is_known_to_be(&self, setting: &Setting, value: &Value, connection: Option<u64>) -> bool {
        let Some(reading) = self.readings.get(setting) else { return false };
        let is_followed = *setting != Setting::MarginMode && connection.is_some() && reading.connection == connection;
        let is_current = is_followed || reading.at.elapsed() < READING_LIFE;
        is_current && reading.value.as_ref().is_none_or(|read| read == value)
    }

    pub(super) fn on_read(&mut self, setting: &Setting, value: Option<Value>, connection: Option<u64>) {
        for preference in self.by_bot.values_mut().filter_map(|own| own.get_mut(setting)) {
            if Some(&preference.value) == value.as_ref() {
                preference.refusal = None;
            }
        }
        self.readings.insert(setting.clone(), Reading { value, at: Instant::now(), connection });
    }

    /// The stream's row may be older than the reading, so one that differs only has the leverage read again.
    pub fn on_leverage_shown(&mut self, leg: &Leg, shown: Option<Decimal>) {
        let setting = Setting::Leverage(leg.market.clone());
        let known = match self.readings.get(&setting).and_then(|reading| reading.value.as_ref()) {
            Some(Value::Leverage([_, short])) if leg.index == Some(Leg::SHORT) => Some(*short),
            Some(Value::Leverage([long, _])) => Some(*long),
            Some(Value::Mode(_)) | None => None,
        };
        if shown != known {
            self.readings.remove(&setting);
        }
    }

    /// `None` if it has not been read, and `Some(None)` if the account has no such setting.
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
        if let Some(reading) = reading {
            self.readings.insert(setting.clone(), reading);
        }
    }
}
