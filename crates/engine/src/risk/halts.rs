//! The halts that operators have put in force.

use ordergate_protocol::{Error, ErrorCode, Name, Scope};

const MAX_HALTS: usize = 4096;

pub struct Halts(Vec<Scope>);

impl Halts {
    pub fn new(saved: Vec<Scope>) -> Halts {
        Halts(saved)
    }

    pub fn all(&self) -> &[Scope] {
        &self.0
    }

    /// Fails if a halt covers this strategy in this market of the account. `None` stands for all of them.
    pub fn check(&self, account: &Name, strategy: Option<&Name>, market: Option<&Name>) -> Result<(), Error> {
        match self.0.iter().find(|halt| halt.covers(Some(account), strategy, market)) {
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

    /// Lifts the halt with exactly this scope, and says whether there was one. It fails if there is only a wider one.
    pub fn lift(&mut self, scope: &Scope) -> Result<bool, Error> {
        if self.0.contains(scope) {
            self.0.retain(|halt| halt != scope);
            return Ok(true);
        }
        match self.0.iter().find(|halt| halt.contains(scope)) {
            Some(wider) => {
                Err(Error::new(ErrorCode::Halted, format!("a wider halt, of {wider}, is in force; resume that one")))
            }
            None => Ok(false),
        }
    }
}
