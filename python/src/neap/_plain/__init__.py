"""The public classes for plain code. Each method runs its coroutine of the core to the end."""
