//! The task that keeps the account in the config's margin mode.

use std::time::Duration;

use ordergate_base::json::object::Object;
use ordergate_base::text::printable;
use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Error, ErrorCode};
use ordergate_venue::checkup::{Checkup, text};
use ordergate_venue::wire::HttpRequest;
use ordergate_venue::{Cx, Found, MarginMode, MarginSettings, MarginState, Signal};
use serde_json::{Value, json};

use super::Bybit;
use super::limits::MARGIN;

const INFO_PATH: &str = "/v5/account/info";
const SET_PATH: &str = "/v5/account/set-margin-mode";
/// When the task is next due once a reload has taken `margin_mode` away.
const NEVER_AGAIN: Duration = secs(3650 * 86_400);

pub(super) struct Margin {
    state: MarginState,
    /// The mode that the last reading found, if it is to be changed. The task's next request then does that.
    wrong: Option<String>,
    /// The mode that the request which is out sets. `None` if it is a reading.
    setting: Option<MarginMode>,
}

impl Margin {
    pub fn new(settings: Option<MarginSettings>) -> Margin {
        Margin { state: MarginState::before_reading(settings), wrong: None, setting: None }
    }

    fn enter(&mut self, state: MarginState, cx: &mut Cx<'_>) {
        if self.state != state {
            self.state = state.clone();
            cx.emit(Signal::Margin(state));
        }
    }

    /// Returns the words for the log.
    fn fail(&mut self, code: ErrorCode, cause: &str, cx: &mut Cx<'_>) -> String {
        let message = format!("futures and option entries are refused, since {}", printable(cause, 300));
        self.enter(MarginState::Failed(Box::new(Error::new(code, &message))), cx);
        message
    }
}

pub(super) fn name_of(mode: MarginMode) -> &'static str {
    match mode {
        MarginMode::Isolated => "ISOLATED_MARGIN",
        MarginMode::Cross => "REGULAR_MARGIN",
        MarginMode::Portfolio => "PORTFOLIO_MARGIN",
    }
}

/// For `doctor`, from the account's description.
pub(super) fn check_up(wanted: MarginMode, account: &Value, checkup: &mut Checkup) {
    if text(&account["marginMode"]) != name_of(wanted) {
        let effect = "futures and option entries are refused until the daemon has set it";
        checkup.note("margin mode", format!("it is not {}, as `margin_mode` says; {effect}", wanted.word()));
    }
}

impl Bybit {
    /// A reload has changed the margin settings from `old`.
    pub(super) fn reconsider_margin(&mut self, old: Option<MarginSettings>, cx: &mut Cx<'_>) {
        let new = self.settings.margin;
        if old.map(|old| old.mode) != new.map(|new| new.mode) {
            self.margin.wrong = None;
            self.margin.enter(MarginState::before_reading(new), cx);
        }
        if new.is_some() && new != old {
            cx.emit(Signal::Task(MARGIN));
        }
    }

    pub(super) fn margin_path(&self) -> &'static str {
        if self.margin.wrong.is_some() { SET_PATH } else { INFO_PATH }
    }

    pub(super) fn begin_margin_call(&mut self) {
        self.margin.setting = match self.settings.margin {
            Some(wanted) if self.margin.wrong.is_some() => Some(wanted.mode),
            _ => None,
        };
    }

    pub(super) fn margin_request(&self, now: Time) -> HttpRequest {
        match self.margin.setting {
            Some(mode) => self.post(SET_PATH, json!({"setMarginMode": name_of(mode)}).to_string(), now),
            None => self.get(INFO_PATH, &[], None, now),
        }
    }

    pub(super) fn read_margin_call(
        &mut self,
        result: &Object<'_>,
        failure: Option<String>,
        cx: &mut Cx<'_>,
    ) -> Result<Found, String> {
        let Some(wanted) = self.settings.margin else { return Ok(Found::Task(NEVER_AGAIN)) };
        let setting = self.margin.setting.take();
        let wrong = self.margin.wrong.take();
        match (setting, wrong) {
            (None, _) => self.read_mode(wanted, result, failure, cx),
            (Some(_), Some(found)) => self.read_change(wanted, &found, result, failure, cx),
            // A reload has overtaken it.
            (Some(_), None) => Ok(Found::More),
        }
    }

    fn read_mode(
        &mut self,
        wanted: MarginSettings,
        result: &Object<'_>,
        failure: Option<String>,
        cx: &mut Cx<'_>,
    ) -> Result<Found, String> {
        let name = result.text("marginMode");
        if let Some(why) = failure.or_else(|| name.is_empty().then(|| "the reply has no `marginMode`".into())) {
            // What an earlier reading has shown stands.
            if self.margin.state != MarginState::Pending {
                return Err(why);
            }
            return Err(self.margin.fail(ErrorCode::VenueDown, &format!("the margin mode cannot be read: {why}"), cx));
        }
        let found = MarginMode::ALL.into_iter().find(|mode| name_of(*mode) == name);
        if found == Some(wanted.mode) {
            self.margin.enter(MarginState::AsWanted, cx);
            return Ok(Found::Task(wanted.read_every));
        }
        let found = found.map_or(&*name, |mode| mode.word());
        if !wanted.may_set {
            let cause = format!("{}; the daemon sets it when it starts", difference(found, wanted));
            let warning = self.margin.fail(ErrorCode::Conflict, &cause, cx);
            cx.emit(Signal::Warn(warning));
            return Ok(Found::Task(wanted.read_every));
        }
        if self.margin.state == MarginState::AsWanted {
            cx.emit(Signal::Warn(format!("{}; setting it back", difference(found, wanted))));
            self.margin.enter(MarginState::Pending, cx);
        }
        self.margin.wrong = Some(found.to_owned());
        Ok(Found::More)
    }

    fn read_change(
        &mut self,
        wanted: MarginSettings,
        found: &str,
        result: &Object<'_>,
        failure: Option<String>,
        cx: &mut Cx<'_>,
    ) -> Result<Found, String> {
        let reasons = result.rows("reasons").unwrap_or_default().map(|row| row.text("reasonMsg").into_owned());
        let refusal: Vec<_> = failure.into_iter().chain(reasons).collect();
        if refusal.is_empty() {
            self.margin.enter(MarginState::AsWanted, cx);
            return Ok(Found::Task(wanted.read_every));
        }
        let cause = format!("{}, and Bybit refuses the change: {}", difference(found, wanted), refusal.join("; "));
        Err(self.margin.fail(ErrorCode::Conflict, &cause, cx))
    }
}

fn difference(found: &str, wanted: MarginSettings) -> String {
    format!("the account is in {found} margin, where `margin_mode` says {}", wanted.mode.word())
}
