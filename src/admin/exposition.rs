//! Gathers series into Prometheus's families. They are made afresh for each scrape, so the request path looks up no label,
//! and a series goes when its route does.

use std::collections::BTreeMap;

use prometheus::proto::{self, LabelPair, Metric, MetricFamily, MetricType};

use crate::measure::Buckets;

type Labels<'a> = &'a [(&'a str, &'a str)];

#[derive(Default)]
pub struct Exposition {
    families: BTreeMap<String, MetricFamily>,
}

impl Exposition {
    /// A value that is not finite is left out.
    pub fn gauge(&mut self, name: &str, help: &str, labels: Labels, value: impl Into<f64>) {
        let value = value.into();
        if value.is_finite() {
            let mut gauge = proto::Gauge::default();
            gauge.set_value(value);
            self.add(name, help, MetricType::GAUGE, labels)
                .set_gauge(gauge);
        }
    }

    pub fn counter(&mut self, name: &str, help: &str, labels: Labels, value: u64) {
        let mut counter = proto::Counter::default();
        counter.set_value(value as f64);
        self.add(name, help, MetricType::COUNTER, labels)
            .set_counter(counter);
    }

    pub fn histogram(&mut self, name: &str, help: &str, labels: Labels, buckets: &Buckets) {
        let bucket = |(bound, count)| {
            let mut bucket = proto::Bucket::default();
            bucket.set_upper_bound(bound);
            bucket.set_cumulative_count(count);
            bucket
        };
        let mut histogram = proto::Histogram::default();
        histogram.set_bucket(buckets.cumulative().map(bucket).collect());
        histogram.set_sample_count(buckets.count());
        histogram.set_sample_sum(buckets.sum_seconds());
        self.add(name, help, MetricType::HISTOGRAM, labels)
            .set_histogram(histogram);
    }

    fn add(&mut self, name: &str, help: &str, kind: MetricType, labels: Labels) -> &mut Metric {
        let family = self.families.entry(name.to_owned()).or_insert_with(|| {
            let mut family = MetricFamily::default();
            family.set_name(format!("spillway_{name}"));
            family.set_help(help.to_owned());
            family.set_field_type(kind);
            family
        });
        let pair = |&(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.to_owned());
            pair.set_value(value.to_owned());
            pair
        };
        family
            .mut_metric()
            .push_mut(Metric::from_label(labels.iter().map(pair).collect()))
    }

    pub fn text(self) -> String {
        let families: Vec<_> = self.families.into_values().collect();
        prometheus::TextEncoder::new()
            .encode_to_string(&families)
            .expect("every family has a name and a series")
    }
}
