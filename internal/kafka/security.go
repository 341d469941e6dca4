package kafka

import (
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl/plain"
	"github.com/twmb/franz-go/pkg/sasl/scram"
)

// Mechanisms are those of SASL that a [Login] can name.
var Mechanisms = []string{"PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"}

// A Login is a user of Kafka. The zero value is none.
type Login struct{ Mechanism, User, Password string }

// security returns the options for TLS and the login.
func (c *Config) security() (options []kgo.Opt) {
	if c.Dial != nil {
		options = append(options, kgo.Dialer(c.Dial))
	}
	user := scram.Auth{User: c.Login.User, Pass: c.Login.Password}
	switch c.Login.Mechanism {
	case "PLAIN":
		options = append(options, kgo.SASL(plain.Auth{User: user.User, Pass: user.Pass}.AsMechanism()))
	case "SCRAM-SHA-256":
		options = append(options, kgo.SASL(user.AsSha256Mechanism()))
	case "SCRAM-SHA-512":
		options = append(options, kgo.SASL(user.AsSha512Mechanism()))
	}
	return options
}
