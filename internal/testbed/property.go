package testbed

import (
	"flag"
	"testing"

	"pgregory.net/rapid"
)

// Check runs a property test on the same cases every time. To try others, pass
// -rapid.seed or -rapid.checks.
func Check(t *testing.T, property func(*rapid.T)) {
	t.Helper()
	for name, value := range map[string]string{"rapid.seed": "720", "rapid.nofailfile": "true"} {
		setting := flag.Lookup(name)
		if setting.Value.String() != setting.DefValue {
			continue
		}
		if err := setting.Value.Set(value); err != nil {
			t.Fatal(err)
		}
	}
	rapid.Check(t, property)
}
