//! The commands that the venues define, such as `rates`.

use anyhow::{anyhow, bail};
use clap::builder::PossibleValuesParser;
use clap::{Arg, ArgMatches, Args, FromArgMatches, Subcommand, value_parser};
use ordergate_base::text::printable_json;
use ordergate_protocol::{Hello, Request};
use ordergate_venue::command::{Action, Command, Flag, Next, Takes, Values};
use serde_json::{Value, json};

use super::orders::Account;
use super::say;
use crate::venues::ADAPTERS;

const MOST_PAGES: usize = 100;

/// One of those commands, as the user gave it.
pub(super) struct Invocation {
    command: &'static Command,
    action: &'static Action,
    values: Values,
    account: Account,
}

pub(super) async fn run(Invocation { command, action, values, account }: Invocation) -> anyhow::Result<()> {
    let strategy = format!("{}-{}", command.name, std::process::id());
    let mut client = account.socket.connect(Hello::new(&strategy)).await?;
    let mut call = (action.first_call)(&account.one(&mut client).await?, &values);
    for _ in 0..MOST_PAGES {
        let body = client.call(Request::Rest(call.clone())).await?.body.unwrap_or_default();
        let page = (command.read)(&call, &body).map_err(|why| anyhow!(why))?;
        for row in &page.rows {
            say(printable_json(&row.to_string()))?;
        }
        match page.next {
            Next::Call(next) => call = *next,
            Next::Done => return Ok(()),
            Next::Failed(why) => bail!(why),
        }
    }
    bail!("the list does not end")
}

fn commands() -> impl Iterator<Item = &'static Command> {
    ADAPTERS.iter().flat_map(|adapter| adapter.commands)
}

fn declare_command(command: &Command) -> clap::Command {
    Account::augment_args(clap::Command::new(command.name))
        .about(command.about)
        .subcommands(command.actions.iter().map(declare_action))
        .subcommand_required(true)
        .arg_required_else_help(true)
}

fn declare_action(action: &Action) -> clap::Command {
    clap::Command::new(action.name).about(action.about).args(action.flags.iter().map(declare_flag))
}

fn declare_flag(flag: &Flag) -> Arg {
    let mut arg = Arg::new(flag.name).long(flag.name).value_name(flag.value_name).required(true);
    if let Some(help) = flag.help {
        arg = arg.help(help);
    }
    match flag.takes {
        Takes::Text => arg,
        Takes::OneOf(words) => arg.value_parser(PossibleValuesParser::new(words)),
        Takes::Number => arg.value_parser(value_parser!(u32)),
    }
}

fn value_of(flag: &Flag, matches: &ArgMatches) -> Value {
    match flag.takes {
        Takes::Text | Takes::OneOf(_) => json!(matches.get_one::<String>(flag.name)),
        Takes::Number => json!(matches.get_one::<u32>(flag.name)),
    }
}

impl Subcommand for Invocation {
    fn augment_subcommands(cli: clap::Command) -> clap::Command {
        cli.subcommands(commands().map(declare_command))
    }

    fn augment_subcommands_for_update(cli: clap::Command) -> clap::Command {
        Self::augment_subcommands(cli)
    }

    fn has_subcommand(name: &str) -> bool {
        commands().any(|command| command.name == name)
    }
}

impl FromArgMatches for Invocation {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Invocation, clap::Error> {
        let (name, of_command) = matches.subcommand().expect("a command is required");
        let command = commands().find(|command| command.name == name).expect("clap asks `has_subcommand` first");
        let (name, of_action) = of_command.subcommand().expect("an action is required");
        let action = command.actions.iter().find(|action| action.name == name).expect("no other is declared");
        let values = action.flags.iter().map(|flag| (flag.name, value_of(flag, of_action))).collect();
        Ok(Invocation { command, action, values, account: Account::from_arg_matches(of_command)? })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Invocation::from_arg_matches(matches)?;
        Ok(())
    }
}
