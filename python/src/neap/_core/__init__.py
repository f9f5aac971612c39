"""The client's logic, written once for plain code and for asyncio.

It is written as coroutines that wait only through a `Runtime`. On `AsyncioRuntime` they run in an event loop.
`BlockingRuntime` blocks the thread instead of suspending, so there a coroutine runs to its end in one step,
with no event loop. Ctrl-C and cancellation both arrive as a `BaseException` at the point of waiting, and the
same handlers clean up after either.
"""
