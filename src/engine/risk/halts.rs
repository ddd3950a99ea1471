//! The halts that operators have put in force.

use crate::protocol::{Error, ErrorCode, Name, Scope};

const MAX_HALTS: usize = 4096;

pub(in crate::engine) struct Halts(Vec<Scope>);

impl Halts {
    pub fn new(saved: Vec<Scope>) -> Halts {
        Halts(saved)
    }

    pub fn all(&self) -> &[Scope] {
        &self.0
    }

    /// Fails if a halt covers this strategy in this account; with no strategy, all of the account.
    pub fn check(&self, account: &Name, strategy: Option<&Name>) -> Result<(), Error> {
        match self.0.iter().find(|halt| halt.covers(Some(account), strategy)) {
            Some(halt) => Err(Error::new(ErrorCode::Halted, format!("an operator has halted {halt}"))),
            None => Ok(()),
        }
    }

    pub fn add(&mut self, scope: &Scope) -> Result<(), Error> {
        if self.0.contains(scope) {
            return Ok(());
        }
        if self.0.len() >= MAX_HALTS && *scope != Scope::default() {
            return Err(Error::new(ErrorCode::QueueFull, format!("{MAX_HALTS} halts are in force already")));
        }
        self.0.push(scope.clone());
        Ok(())
    }

    /// Lifts every halt within the scope, and says how many that is. Under a wider halt it would change nothing.
    pub fn lift(&mut self, scope: &Scope) -> Result<usize, Error> {
        let is_wider = |halt: &&Scope| *halt != scope && halt.covers(scope.account.as_ref(), scope.strategy.as_ref());
        if let Some(wider) = self.0.iter().find(is_wider) {
            return Err(Error::new(
                ErrorCode::Halted,
                format!("a wider halt, of {wider}, is in force; resume that one"),
            ));
        }
        Ok(self.0.extract_if(.., |halt| scope.covers(halt.account.as_ref(), halt.strategy.as_ref())).count())
    }
}
