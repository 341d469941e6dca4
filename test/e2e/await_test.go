package e2e

import (
	"fmt"
	"strings"
)

// await polls until a condition holds. What is awaited goes into the failure, if it never does.
func (s *server) await(what string, holds func() bool) {
	s.t.Helper()
	must(s.t, s.Await(func() error {
		if !holds() {
			return fmt.Errorf("waited in vain for %s", what)
		}
		return nil
	}))
}

// awaitMetric waits until a metric has exactly a value.
func (s *server) awaitMetric(want float64, name string, labels ...string) {
	s.t.Helper()
	must(s.t, s.Await(func() error {
		if got := s.metric(name, labels...); got != want {
			return fmt.Errorf("%s%v is %v, want %v", name, labels, got, want)
		}
		return nil
	}))
}

// awaitAtLeast waits until a metric has reached a value.
func (s *server) awaitAtLeast(want float64, name string, labels ...string) {
	s.t.Helper()
	must(s.t, s.Await(func() error {
		if got := s.metric(name, labels...); got < want {
			return fmt.Errorf("%s%v is %v, want at least %v", name, labels, got, want)
		}
		return nil
	}))
}

func (s *server) awaitOutput(phrase string) {
	s.t.Helper()
	s.await(fmt.Sprintf("%q in the log", phrase), func() bool { return strings.Contains(s.Output(), phrase) })
}

func (s *server) awaitOnline(member string) {
	s.t.Helper()
	s.await(member+" to be online", func() bool { return s.presence(member).Online })
}
