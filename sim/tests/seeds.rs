//! Runs the simulator as its users do.

#![cfg(target_os = "linux")]

use std::process::Command;

/// All that it prints. It must pass.
fn simulate(arguments: &str) -> String {
    let output =
        Command::new(env!("CARGO_BIN_EXE_neap-sim")).args(arguments.split(' ')).output().unwrap();
    let printed = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "{printed}{}", String::from_utf8_lossy(&output.stderr));
    printed
}

fn trace(arguments: &str) -> String {
    simulate(arguments).lines().last().unwrap().split_once("passed trace=").unwrap().1.into()
}

/// For this thread, and the processes that it starts.
#[allow(unsafe_code)]
fn keep_to_one_core() {
    // SAFETY: all zeros is an empty set, and the size is its own.
    let result = unsafe {
        let mut cores: libc::cpu_set_t = std::mem::zeroed();
        libc::CPU_SET(libc::sched_getcpu() as usize, &mut cores);
        libc::sched_setaffinity(0, size_of_val(&cores), &cores)
    };
    assert_eq!(result, 0);
    assert_eq!(std::thread::available_parallelism().unwrap().get(), 1);
}

#[test]
fn a_seed_gives_the_same_trace_again_with_logs_and_on_one_core() {
    let first = trace("--seed 1");
    assert_ne!(trace("--seed 2"), first);
    keep_to_one_core();
    assert_eq!(trace("--seed 1 --log --debug neap_server=debug"), first);
}
