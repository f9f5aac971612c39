//! What is measured: sets of data, each with its rows.

use neap_bench::Workload::{self, Counter, Get, Put, Scan, Transfer};

/// How Neap is called. etcd is called through its gRPC API, but for the last two.
#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    RustClient,
    /// Generated stubs, which make a gRPC call for each operation.
    Stubs,
    EtcdApi,
    /// On etcd, its JSON gateway.
    Http,
    /// On etcd, the `aetcd` package.
    Python,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Work {
    /// Every key, in batches of 100.
    Load,
    /// So many callers, which share four connections.
    FlatOut(Workload, usize),
    /// Puts that are due at so many a second.
    Paced(u32),
    /// So many clients with a connection each.
    Clients(Workload, usize),
    /// So many clients that take one lock.
    Lock(usize),
    /// 256 callers put if the key's revision is the one that they know, as Kubernetes does.
    CompareAndPut,
    /// So many watchers of one key, with a stream each.
    Watch(usize),
}

#[derive(Clone, Copy)]
pub struct Case {
    pub name: &'static str,
    pub way: Way,
    pub work: Work,
    /// It runs for at least this many times `--duration`.
    pub length: f64,
}

impl Case {
    const fn new(name: &'static str, work: Work) -> Self {
        let length = if matches!(work, Work::FlatOut(_, 1)) { 1.0 / 3.0 } else { 1.0 };
        Self { name, way: Way::RustClient, work, length }
    }

    const fn through(way: Way, name: &'static str, work: Work) -> Self {
        Self { way, ..Self::new(name, work) }
    }

    /// Whether its rate would be flattered if it ran between two checkpoints.
    pub fn writes_flat_out(&self) -> bool {
        matches!(self.work, Work::FlatOut(Put | Transfer, 2..) | Work::CompareAndPut)
    }

    /// Whether the two are the same on etcd, which has no client of its own and no second API.
    pub fn is_same_on_etcd(&self, other: &Self) -> bool {
        let way = |case: &Self| matches!(case.way, Way::Http | Way::Python).then_some(case.way);
        self.work == other.work && way(self) == way(other)
    }
}

pub struct Set {
    pub name: &'static str,
    pub title: &'static str,
    pub keys: usize,
    pub value_bytes: usize,
    /// Neap's `--cache`, unless it is the default.
    pub cache: Option<&'static str>,
    /// The load comes first. Transfers come before puts, which would hide whether they had kept the total.
    pub cases: &'static [Case],
}

const LOAD: Case = Case::new("load in batches of 100", Work::Load);
const TRANSFER: Case = Case::new("transfer", Work::FlatOut(Transfer, 256));
const PUT: Case = Case::new("put", Work::FlatOut(Put, 256));
const GET: Case = Case::new("get", Work::FlatOut(Get, 256));
const SCAN: Case = Case::new("scan of 100 keys, 64 callers", Work::FlatOut(Scan, 64));

pub const SETS: [Set; 6] = [
    Set {
        name: "million",
        title: "1,000,000 keys",
        keys: 1_000_000,
        value_bytes: 256,
        cache: None,
        cases: &[LOAD, TRANSFER, Case { length: 12.0, ..PUT }, GET, SCAN],
    },
    Set {
        name: "small",
        title: "10,000 keys",
        keys: 10_000,
        value_bytes: 256,
        cache: None,
        cases: &[
            LOAD,
            Case::new("transfer, one caller", Work::FlatOut(Transfer, 1)),
            TRANSFER,
            Case::new("put, one caller", Work::FlatOut(Put, 1)),
            PUT,
            Case::new("put at a fixed 2,000 a second", Work::Paced(2000)),
            GET,
            SCAN,
            Case::new("get, one caller", Work::FlatOut(Get, 1)),
            Case::new("one key, one client", Work::Clients(Counter, 1)),
            Case::new("one key, 64 clients", Work::Clients(Counter, 64)),
            Case::new("one lock, 16 clients", Work::Lock(16)),
        ],
    },
    Set {
        name: "ways",
        title: "100,000 keys",
        keys: 100_000,
        value_bytes: 256,
        cache: None,
        cases: &[
            LOAD,
            Case::through(Way::EtcdApi, "etcd's API: put", PUT.work),
            Case::through(Way::EtcdApi, "etcd's API: compare and put", Work::CompareAndPut),
            Case::through(Way::EtcdApi, "etcd's API: get", GET.work),
            Case::through(
                Way::EtcdApi,
                "etcd's API: an event for one of 1,000 watchers",
                Work::Watch(1000),
            ),
            Case::through(Way::Stubs, "gRPC stubs: put", PUT.work),
            Case::through(Way::Stubs, "gRPC stubs: get", GET.work),
            Case::through(Way::Http, "HTTP/1.1, 64 callers: put", Work::FlatOut(Put, 64)),
            Case::through(Way::Http, "HTTP/1.1, 64 callers: get", Work::FlatOut(Get, 64)),
            Case::through(Way::Python, "Python, 64 callers: put", Work::FlatOut(Put, 64)),
            Case::through(Way::Python, "Python, 64 callers: get", Work::FlatOut(Get, 64)),
        ],
    },
    Set {
        name: "large-values",
        title: "200,000 values of 4 KiB",
        keys: 200_000,
        value_bytes: 4096,
        cache: None,
        cases: &[LOAD, PUT, GET],
    },
    Set {
        name: "five-million",
        title: "5,000,000 keys, `--cache 1GiB`",
        keys: 5_000_000,
        value_bytes: 256,
        cache: Some("1GiB"),
        cases: &[LOAD, PUT, GET],
    },
    Set {
        name: "small-cache",
        title: "1,200,000 keys, `--cache 64MiB`",
        keys: 1_200_000,
        value_bytes: 256,
        cache: Some("64MiB"),
        cases: &[LOAD, PUT, GET],
    },
];
