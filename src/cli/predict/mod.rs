//! `spillway predict`. Each model is a table of flags and a function, so that any flag can be
//! swept.

mod early_discard;
mod files;
mod hysteresis;
mod inputs;
mod output;
mod ramp;
mod sweep;
mod token_bank;

use std::path::PathBuf;

use clap::{Arg, ArgAction, ArgMatches, Command, FromArgMatches};

use super::Done;
pub use inputs::parse_shape;
use inputs::{Flag, Inputs, Kind};
use sweep::Sweep;

const MODELS: [&Model; 4] = [
    &hysteresis::MODEL,
    &token_bank::MODEL,
    &early_discard::MODEL,
    &ramp::MODEL,
];

struct Model {
    name: &'static str,
    about: &'static str,
    /// An example, and the size limits.
    notes: &'static str,
    flags: &'static [Flag],
    solve: fn(&Inputs) -> Result<Answer, String>,
    /// The figures that a sweep's table and plot show unless told otherwise.
    headline: &'static [&'static str],
    distribution: Axes,
}

/// What a model's distribution is called, in JSON and on a plot.
struct Axes {
    keys: [&'static str; 2],
    labels: [&'static str; 2],
}

#[derive(Default)]
struct Answer {
    figures: Vec<Figure>,
    distribution: Vec<(f64, f64)>,
    /// Any point masses beside the distribution, a line each.
    masses: String,
    notes: Vec<String>,
}

struct Figure {
    /// Its ending gives its unit.
    key: &'static str,
    label: &'static str,
    /// `None` if it is infinite or undefined.
    value: Option<f64>,
}

impl Answer {
    fn add(&mut self, key: &'static str, label: &'static str, value: impl Into<Option<f64>>) {
        self.figures.push(Figure {
            key,
            label,
            value: value.into().filter(|value| value.is_finite()),
        });
    }
}

/// The flags that all models share.
#[derive(clap::Args)]
#[command(next_help_heading = "Output", about = None, long_about = None)]
struct Options {
    /// Solve for each value of a flag: FLAG=FROM:TO[:STEP] or FLAG=A,B,C. A second sweep gives a
    /// plot one curve a value
    #[arg(long, value_name = "FLAG=RANGE")]
    sweep: Vec<String>,
    /// Show only these figures, named as in the JSON
    #[arg(long, value_name = "FIGURE", value_delimiter = ',')]
    show: Vec<String>,
    /// Print or plot the whole distribution instead of the figures
    #[arg(long, conflicts_with = "show")]
    distribution: bool,
    /// Print one JSON object
    #[arg(long, conflicts_with = "csv")]
    json: bool,
    /// Print CSV
    #[arg(long)]
    csv: bool,
    /// Draw the sweep, or with no sweep the distribution
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Give the plot a logarithmic y axis
    #[arg(long, requires = "plot")]
    log_y: bool,
}

pub struct Arguments {
    model: &'static Model,
    inputs: Inputs,
    options: Options,
}

impl clap::Args for Arguments {
    fn augment_args(predict: Command) -> Command {
        let argument = |flag: &Flag| {
            let action = if flag.kind == Kind::Levels {
                ArgAction::Append
            } else {
                ArgAction::Set
            };
            let argument = Arg::new(flag.name)
                .long(flag.name)
                .help(flag.help)
                .value_name(flag.kind.placeholder());
            argument
                .action(action)
                .allow_negative_numbers(true)
                .default_value(flag.default)
        };
        let command = |model: &Model| {
            let command = Command::new(model.name)
                .args(model.flags.iter().map(argument))
                .args_override_self(true);
            Options::augment_args(command)
                .about(model.about)
                .after_help(model.notes)
        };
        predict
            .subcommands(MODELS.map(command))
            .subcommand_required(true)
            .arg_required_else_help(true)
    }

    fn augment_args_for_update(predict: Command) -> Command {
        Self::augment_args(predict)
    }
}

impl FromArgMatches for Arguments {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let chosen = MODELS
            .into_iter()
            .find_map(|model| Some((model, matches.subcommand_matches(model.name)?)));
        let (model, matches) =
            chosen.ok_or_else(|| clap::Error::new(clap::error::ErrorKind::MissingSubcommand))?;
        Ok(Self {
            model,
            inputs: Inputs::new(model.flags, matches),
            options: Options::from_arg_matches(matches)?,
        })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|arguments| *self = arguments)
    }
}

pub fn main(
    Arguments {
        model,
        inputs,
        options,
    }: Arguments,
) -> Done {
    let sweeps = options
        .sweep
        .iter()
        .map(|text| Sweep::parse(text, model.flags))
        .collect::<Result<Vec<_>, _>>()?;
    let keep_distributions = options.distribution || sweeps.is_empty();
    let rows = sweep::run(model, &inputs, &sweeps, keep_distributions)?;
    output::Results::new(model, &sweeps, &rows, &options)?.present()
}
