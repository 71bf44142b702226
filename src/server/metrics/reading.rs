//! Prometheus metrics.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;

use crate::Status;
use crate::export::{ActivityReport, LATENCY_BOUNDS, Tally, Totals, VolumeReport};

/// The most volumes that have series of their own.
const MAX_VOLUMES: usize = 100;

#[derive(Debug)]
pub(super) struct Reading {
    status: Status,
    connections: usize,
    volumes: Vec<VolumeReport>,
    omitted: usize,
    all: Totals,
}

fn by_operation(totals: &Totals) -> [(&'static str, &Tally); 4] {
    [("read", &totals.read), ("write", &totals.write), ("flush", &totals.flush), ("other", &totals.other)]
}

impl Reading {
    /// Volumes with clients come first, and among them the busiest.
    pub(super) fn new(status: Status, ActivityReport { clients, mut volumes, all, .. }: ActivityReport) -> Self {
        let requests = |volume: &VolumeReport| by_operation(&volume.totals).iter().map(|op| op.1.requests).sum::<u64>();
        volumes.sort_by_key(|volume| std::cmp::Reverse((volume.connections > 0, requests(volume))));
        let omitted = volumes.len().saturating_sub(MAX_VOLUMES);
        volumes.truncate(MAX_VOLUMES);
        Self { status, connections: clients.len(), volumes, omitted, all }
    }

    fn encode_pool(&self, encoder: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let status = &self.status;
        let sum = |pick: fn(&Tally) -> u64| by_operation(&self.all).iter().map(|op| pick(op.1)).sum();
        for (name, help, value) in [
            ("size_bytes", "The pool's size.", status.size),
            ("used_bytes", "Space in use.", status.used),
            ("free_bytes", "Space that is free.", status.free),
            ("pending_free_bytes", "Space that is about to be free.", status.pending_free),
            ("volumes", "Volumes in the pool.", status.volumes),
            ("pending_dependencies", "Changes that wait for another to be durable.", status.pending_dependencies),
            ("cache_bytes", "Metadata held in memory.", status.cache_bytes),
            ("read_cache_bytes", "Shared data held in memory.", status.read_cache_bytes),
            ("read_only", "1 if a fault has made the pool read-only.", status.read_only.is_some().into()),
            ("sweeping", "1 while leaked space is being taken back.", status.sweep.is_some().into()),
            ("connections", "Connections in their transmission phase.", self.connections as u64),
            ("omitted_volumes", "Volumes left out to bound the number of series.", self.omitted as u64),
        ] {
            encoder.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&value)?;
        }
        for (name, help, value) in [
            ("device_flushes", "Flushes sent to the device.", status.device_flushes),
            ("device_writes", "Writes sent to the device.", status.device_writes),
            ("device_errors", "Errors from the device.", status.device_errors),
            ("read_cache_hits", "Reads that the read cache served.", status.read_cache_hits),
            ("read_cache_misses", "Reads of shared data that it could not serve.", status.read_cache_misses),
            ("rollbacks", "Changes held back from a metadata write.", status.rollbacks),
            ("requests", "Requests answered, on all volumes.", sum(|tally| tally.requests)),
            ("payload_bytes", "Bytes read and written, on all volumes.", sum(|tally| tally.bytes)),
            ("request_errors", "Requests that failed, on all volumes.", self.all.errors),
        ] {
            let mut metric = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
            metric.encode_counter::<NoLabelSet, _, u64>(&value, None)?;
        }
        Ok(())
    }

    fn encode_volumes(&self, encoder: &mut DescriptorEncoder<'_>) -> fmt::Result {
        // The id tells apart a removed volume and a new one of the same name.
        let labelled = || self.volumes.iter().map(|one| ([("volume", &*one.name), ("id", &*one.id)], one));
        type Pick = fn(&Totals) -> u64;
        let counters: [(&str, &str, Pick); 3] = [
            ("volume_read_bytes", "Bytes read by clients.", |totals| totals.read.bytes),
            ("volume_written_bytes", "Bytes written by clients.", |totals| totals.write.bytes),
            ("volume_errors", "Requests that failed.", |totals| totals.errors),
        ];
        for (name, help, pick) in counters {
            let mut metric = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
            for (labels, volume) in labelled() {
                metric.encode_family(&labels)?.encode_counter::<NoLabelSet, _, u64>(&pick(&volume.totals), None)?;
            }
        }
        let mut metric = encoder.encode_descriptor("volume_connections", "Connections.", None, MetricType::Gauge)?;
        for (labels, volume) in labelled() {
            metric.encode_family(&labels)?.encode_gauge(&(volume.connections as u64))?;
        }
        let help = "Time from taking a request to queueing its reply.";
        let mut metric = encoder.encode_descriptor("volume_request_seconds", help, None, MetricType::Histogram)?;
        for ([name, id], volume) in labelled() {
            for (operation, tally) in by_operation(&volume.totals) {
                let bounds = LATENCY_BOUNDS.iter().map(|&bound| bound as f64 / 1e6).chain([f64::INFINITY]);
                let (buckets, seconds): (Vec<_>, _) =
                    (bounds.zip(tally.buckets).collect(), tally.nanoseconds as f64 / 1e9);
                let labels = [name, id, ("operation", operation)];
                metric.encode_family(&labels)?.encode_histogram::<NoLabelSet>(
                    seconds,
                    tally.requests,
                    &buckets,
                    None,
                )?;
            }
        }
        Ok(())
    }
}

impl Collector for Reading {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        self.encode_pool(&mut encoder)?;
        self.encode_volumes(&mut encoder)
    }
}
