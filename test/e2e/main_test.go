// Package e2e tests the tideline binary from outside: over HTTP, over the Kafka
// protocol and by signals.
//
// The servers use their embedded broker, or one Apache Kafka that they share under different prefixes. That is the one
// at TEST_KAFKA, or one that is started from the folder TEST_KAFKA_JARS.
//
// A test that needs only entities of its own uses [shared], and runs alone. One that starts servers of its own runs in
// parallel, unless it depends on a short timer.
package e2e

import (
	"errors"
	"fmt"
	"os"
	"testing"

	"github.com/tideline-feed/tideline/internal/testbed"
)

var (
	binary  string
	scratch string
	// sharedKafka has the addresses of Apache Kafka. It is empty on the embedded broker.
	sharedKafka string
)

func TestMain(m *testing.M) {
	code, err := run(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

func run(m *testing.M) (code int, err error) {
	scratch, err = os.MkdirTemp("", "tideline-e2e-")
	if err != nil {
		return 0, err
	}
	defer os.RemoveAll(scratch)
	binary, err = testbed.Build(scratch)
	if err != nil {
		return 0, err
	}
	// Under the race detector a program sleeps for a second before it exits, and these tests run hundreds.
	if err := os.Setenv("GORACE", "atexit_sleep_ms=20 "+os.Getenv("GORACE")); err != nil {
		return 0, err
	}
	sharedKafka = os.Getenv("TEST_KAFKA")
	if jars := os.Getenv("TEST_KAFKA_JARS"); jars != "" {
		apache, err := testbed.StartKafka(jars, scratch, 1)
		if err != nil {
			return 0, err
		}
		defer apache.Stop()
		sharedKafka = apache.Addresses[0]
	}
	code = m.Run()
	stopErr := stopShared()
	return code, errors.Join(stopErr, specViolations.all())
}
