//! Holds a set of seeded runs to a mean, and to a number of bad ones.

pub struct Scores(pub Vec<f64>);

impl Scores {
    #[track_caller]
    pub fn assert(&self, what: &str, least_mean: f64, (bar, most_under): (f64, usize)) {
        let mean = self.0.iter().sum::<f64>() / self.0.len() as f64;
        let under = self.0.iter().filter(|&&score| score < bar).count();
        let found = format!("{what}: a mean of {mean:.3}, and {under} under {bar}");
        println!("{found}");
        assert!(mean >= least_mean && under <= most_under, "{found}");
    }
}
