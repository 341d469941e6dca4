// Package e2e tests the tideline binary from outside: over HTTP, over the Kafka
// protocol and by signals.
//
// The servers use their embedded broker, or one Apache Kafka that they share under
// different prefixes: that at TEST_KAFKA, or one started from the folder TEST_KAFKA_JARS.
package e2e

import (
	"fmt"
	"os"
	"testing"

	"github.com/tideline-feed/tideline/internal/testbed"
)

var (
	binary   string
	scratch  string
	external string // The addresses of Apache Kafka. It is empty on the embedded broker.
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
	external = os.Getenv("TEST_KAFKA")
	if jars := os.Getenv("TEST_KAFKA_JARS"); jars != "" {
		apache, err := testbed.StartKafka(jars, scratch, 1)
		if err != nil {
			return 0, err
		}
		defer apache.Stop()
		external = apache.Addresses[0]
	}
	code = m.Run()
	return code, stopShared()
}
