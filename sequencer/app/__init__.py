"""An application's own commands: `App`, its handlers and their `Transaction`."""
