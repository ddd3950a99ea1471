//! Builds an account's budgets, caps, links and routes.

use std::collections::BTreeMap;

use ordergate_base::time::secs;
use ordergate_protocol::Name;
use ordergate_venue::{
    AmendStyle, BudgetId, BudgetSpec, CapId, CapSpec, Cost, LinkId, LinkSpec, MarketSpec, Overrides, Profile, Route,
    Settings, SharedBy, Start, TaskSpec, Verb, Via, keys,
};
use smallvec::{SmallVec, smallvec};

use super::table::{ENDPOINTS, OrderEndpoint, PRODUCTS, Tier};
use super::{Category, Market};

pub const HTTP: BudgetId = 0;
pub const DIALS: BudgetId = 1;
pub const TRADE_FRAMES: BudgetId = 2;
/// Shared by the signed endpoints that the table lacks, at the lowest rate that any has.
pub const OTHER: BudgetId = 3;
/// The first of the order endpoints' budgets, which go by product. Those of the other endpoints follow.
const ORDERS: BudgetId = 4;

pub const PRIVATE: LinkId = 0;
pub const TRADE: LinkId = 1;
/// There is a public link for each category from here on.
const FIRST_PUBLIC: LinkId = 2;

/// They follow the categories' links, and carry only the native API's topics.
const OTHER_PUBLIC_LINKS: [&str; 4] = ["spread", "rfq", "fp", "misc/status"];

// The tasks.
pub const TIME: usize = 0;
pub const ACCOUNT: usize = 1;
pub const NEW_KEY: usize = 2;
pub const MARGIN: usize = 3;

/// The most orders in one batch.
pub const MAX_BATCH: usize = 20;
const MAX_SPOT_BATCH: usize = 10;

pub fn public_link(category: Category) -> LinkId {
    FIRST_PUBLIC + category as usize
}

/// The reverse of [`public_link`].
pub fn category_of(link: LinkId) -> Option<Category> {
    Category::ALL.get(link.checked_sub(FIRST_PUBLIC)?).copied()
}

pub fn order_budget(product: usize, endpoint: OrderEndpoint) -> BudgetId {
    ORDERS + product * OrderEndpoint::ALL.len() + endpoint as usize
}

/// Whether the budget is a UID's own for one endpoint, so that the reply's headers speak of it.
pub fn is_endpoint(budget: BudgetId) -> bool {
    budget >= ORDERS
}

/// What a market's caps and routes are made from.
pub struct MarketTerms {
    open: u32,
    option_open: u32,
    conditional: u32,
    spot_conditional: u32,
    /// By product: the budget that a PRO account shares with its sub-accounts.
    family: [Option<BudgetId>; 3],
    trailing_route: Option<Route>,
    demo: bool,
    cap_ids: BTreeMap<String, CapId>,
}

impl MarketTerms {
    pub fn add(&mut self, profile: &mut Profile, market: &Market, name: &Name, scope: usize) {
        let category = market.category;
        let mut cap = |name: String, limit| {
            *self.cap_ids.entry(name.clone()).or_insert_with(|| {
                profile.caps.push(CapSpec { name: name.into(), limit });
                profile.caps.len() - 1
            })
        };
        // What a plain order counts against, and what a conditional one does.
        let caps: [SmallVec<[CapId; 2]>; 2] = match category {
            _ if market.is_wildcard() => Default::default(),
            Category::Spot => [
                smallvec![cap("spot".into(), self.open)],
                smallvec![cap("spot".into(), self.open), cap(format!("{name} conditional"), self.spot_conditional)],
            ],
            Category::Option => {
                let of_coin = cap(format!("option:{}", market.coin()), self.option_open);
                [smallvec![of_coin], smallvec![of_coin]]
            }
            _ => [
                smallvec![cap(name.to_string(), self.open)],
                smallvec![cap(format!("{name} conditional"), self.conditional)],
            ],
        };
        let family = self.family[category.product()];
        let mut routes = [Verb::Place, Verb::Amend, Verb::Cancel].map(|verb| routes(category, verb, family, self.demo));
        if matches!(category, Category::Linear | Category::Inverse) {
            routes[Verb::Place as usize].extend(self.trailing_route.clone());
        }
        // The spot link brings the price band.
        profile.links[public_link(category)].standing = category == Category::Spot;
        profile.markets.push(MarketSpec {
            name: name.clone(),
            group: category as usize,
            inverse: category == Category::Inverse,
            scope,
            has_position: category != Category::Spot,
            options: options(category),
            reports: PRIVATE,
            caps,
            routes,
        });
    }
}

/// The profile has no markets yet.
pub fn profile(settings: &Settings, tier: Tier) -> Result<(Profile, MarketTerms), String> {
    let mut set = Overrides::new(settings);
    let host = |spec| BudgetSpec { shared_by: SharedBy::Address, ..spec };
    let mut budgets = vec![
        // A breach costs ten minutes, and Bybit asks for a margin.
        BudgetSpec { smooth: true, ..host(set.budget("http", 590, secs(5))) },
        host(set.budget("connects", 500, secs(300))),
        host(set.budget("trade_frames", 3000, secs(1))),
        set.budget("other", 1, secs(1)),
    ];
    for (index, product) in PRODUCTS.iter().enumerate() {
        let full_rate = match tier {
            Tier::Vip { spot, .. } if index == Category::Spot.product() => spot,
            Tier::Vip { derivatives, .. } => derivatives,
            // A PRO account's rates are read from Bybit.
            Tier::Default | Tier::Pro(_) => product.default_rate,
        };
        for endpoint in OrderEndpoint::ALL {
            let name = format!("{}_{}", product.name, endpoint.name().replace('-', "_"));
            budgets.push(set.budget(&name, product.lower_rate(endpoint).unwrap_or(full_rate), secs(1)));
        }
    }
    for (prefix, names, limit, window) in ENDPOINTS {
        budgets.extend(names.iter().map(|name| set.budget(&format!("{prefix}{name}"), *limit, secs(*window))));
    }
    let family = PRODUCTS.map(|product| {
        let Tier::Pro(level) = tier else { return None };
        let total = set.budget(&format!("pro{level}_{}", product.name), 10_000 * level, secs(1));
        budgets.push(BudgetSpec { shared_by: SharedBy::Family, ..total });
        Some(budgets.len() - 1)
    });

    let trailing_route = budgets.iter().position(|budget| budget.name == "position/trading-stop");
    let terms = MarketTerms {
        open: set.count("open_orders", 500),
        option_open: set.count("option_open_orders", 50),
        conditional: set.count("conditional_orders", 10),
        spot_conditional: set.count("spot_conditional_orders", 30),
        family,
        trailing_route: trailing_route.map(|own| Route { trailing: true, ..Route::single(Via::Rest, &[own, HTTP]) }),
        demo: settings.environment.as_deref() == Some("demo"),
        cap_ids: BTreeMap::new(),
    };
    set.finish()?;

    let link = |slot, name: &str| LinkSpec {
        name: name.into(),
        slot,
        dial: smallvec![DIALS],
        always_ping: true,
        replays: false,
        standing: false,
    };
    let mut links = vec![link(0, "private"), link(1, "trade")];
    links.extend(Category::ALL.map(|category| link(public_link(category), category.name())));
    links.extend((links.len()..).zip(OTHER_PUBLIC_LINKS).map(|(slot, name)| link(slot, name)));
    let task = |name, start| TaskSpec { name, signed: false, start };
    let margin = task("margin mode", if settings.margin.is_some() { Start::AtOnce } else { Start::OnDemand });
    let profile = Profile {
        tier: settings.tier.clone().unwrap_or("default".into()),
        budgets,
        caps: Vec::new(),
        // Of the host's 1,000 for each category.
        slots: vec![4; links.len()],
        max_accounts: 250,
        links,
        markets: Vec::new(),
        tasks: vec![task("time", Start::BeforeTrading), task("account settings", Start::AtOnce), keys::TRIAL, margin],
        scopes: 0,
        amend: AmendStyle::InPlace,
        amend_after_fill: true,
        amend_conditional: true,
        taker_gives_way: false,
        rules_together: false,
        rule_lists: Vec::new(),
        polls_marks: false,
        has_dead_man: settings.options.contains_key("dcp_seconds"),
    };
    Ok((profile, terms))
}

/// Spot and options have attached orders too, which a shared account cannot use: a spot one does not name its parent,
/// and an option's closes the whole position.
pub fn options(category: Category) -> &'static [&'static str] {
    match category {
        Category::Spot => &["trigger_price", "protective", "self_trade_prevention", "borrow", "quote_qty"],
        Category::Option => &["reduce_only", "self_trade_prevention"],
        Category::Linear | Category::Inverse => &[
            "reduce_only",
            "position_index",
            "trigger_price",
            "trigger_direction",
            "trigger_by",
            "close_on_trigger",
            "protective",
            "take_profit",
            "stop_loss",
            "trailing_distance",
            "activation_price",
            "self_trade_prevention",
        ],
    }
}

/// The routes for a verb, best first: by the trade socket, and else by REST. Each has single requests first, and then the
/// batch endpoint, for a backlog and for what the single one has no room for.
fn routes(category: Category, verb: Verb, family: Option<BudgetId>, demo: bool) -> Vec<Route> {
    // Each way, with the budget that every request by it spends. The demo environment has no trade socket.
    let by_socket = (Via::Link(TRADE), TRADE_FRAMES);
    let by_rest = (Via::Rest, HTTP);
    let ways = if demo { vec![by_rest] } else { vec![by_socket, by_rest] };
    let has_batches = !demo || matches!(category, Category::Linear | Category::Option);
    let budgets_of = |endpoint| {
        let mut cost: Cost = smallvec![order_budget(category.product(), endpoint)];
        cost.extend(family);
        cost
    };

    let mut routes = Vec::new();
    for (via, way_budget) in ways {
        let mut cost = budgets_of(OrderEndpoint::single(verb));
        cost.push(way_budget);
        routes.push(Route::single(via, &cost));
        if !has_batches {
            continue;
        }
        // A batch spends a unit of its endpoint for each order. An option batch spends one, however many it holds.
        let mut cost = Cost::new();
        let mut item_cost = Cost::new();
        if category == Category::Option {
            cost = budgets_of(OrderEndpoint::batch(verb));
        } else {
            item_cost = budgets_of(OrderEndpoint::batch(verb));
        }
        cost.push(way_budget);
        let batch = if category == Category::Spot { MAX_SPOT_BATCH } else { MAX_BATCH };
        routes.push(Route { via, cost, item_cost, batch, conditional: verb != Verb::Amend, trailing: false });
    }
    routes
}

/// The budget of the endpoint that a route uses. It is the first of each order's cost, or else of the request's.
pub fn route_budget(route: &Route) -> BudgetId {
    *route.item_cost.first().unwrap_or(&route.cost[0])
}
