//! The last event of the `positions` channel is the venue's own position, and the strategy's.

use ordergate_protocol::{Decimal, Event};

use super::Judge;
use crate::scenarios::seeded::plan::FOLLOWER;
use crate::scenarios::world::World;

impl Judge {
    pub(super) fn state_is_as_told(&self, world: &mut World) -> Result<(), String> {
        let last = world.bots[FOLLOWER].events.iter().rfind(|event| matches!(event, Event::Positions(_)));
        let Some(Event::Positions(last)) = last.cloned() else { return Err("no `positions` event came".into()) };
        for (index, name) in self.plan.markets.into_iter().enumerate() {
            let rows = last.positions.iter().filter(|row| row.market == name);
            let told = rows.fold([Decimal::ZERO; 2], |[qty, own], row| [qty + row.qty, own + row.own]);
            let whole = if self.plan.is_derivative(index) {
                world.backend().floor.position(0, self.record.markets[index].number)
            } else {
                world.bots.iter().map(|bot| bot.position(name)).sum()
            };
            let real = [whole, world.bots[FOLLOWER].position(name)];
            if told != real || last.stale {
                return Err(format!("`qty` and `own` in {name} are {real:?}, and the last event is {last:?}"));
            }
        }
        Ok(())
    }
}
