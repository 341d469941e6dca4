// Package e2e tests the tideline binary from outside: over HTTP, over the Kafka
// protocol and by signals.
//
// The servers use their embedded broker or, if TEST_KAFKA_JARS names a folder
// of Apache Kafka's jars, one Kafka that they share under different prefixes.
package e2e

import (
	"fmt"
	"os"
	"testing"

	"github.com/tideline-feed/tideline/internal/testbed"
)

var (
	binary  string
	scratch string
	apache  *testbed.Kafka // Nil on the embedded broker.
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
	if scratch, err = os.MkdirTemp("", "tideline-e2e-"); err != nil {
		return 0, err
	}
	defer os.RemoveAll(scratch)
	if binary, err = testbed.Build(scratch); err != nil {
		return 0, err
	}
	if jars := os.Getenv("TEST_KAFKA_JARS"); jars != "" {
		if apache, err = testbed.StartKafka(jars, scratch, 1); err != nil {
			return 0, err
		}
		defer apache.Stop()
	}
	code = m.Run()
	return code, stopShared()
}
