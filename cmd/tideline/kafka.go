package main

import (
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/tideline-feed/tideline/internal/cluster/tlsconfig"
	"github.com/tideline-feed/tideline/internal/codec/schemaregistry"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/records/mapping"
)

const defaultKafkaListen = "127.0.0.1:19092"

// kafkaSettings are the flags that say how to read a Kafka, which serve and check share.
type kafkaSettings struct {
	kafka                     kafka.Config
	kafkaTLS                  bool
	kafkaFiles, registryFiles tlsconfig.Files
	registry                  schemaregistry.Remote
	sources                   mapping.List
}

func addFileFlags(flags *pflag.FlagSet, prefix, whom string, files *tlsconfig.Files) {
	flags.StringVar(&files.CA, prefix+"-ca", "", "PEM `file` of an authority to trust for "+whom)
	flags.StringVar(&files.Cert, prefix+"-cert", "", "PEM `file` of a client certificate to show "+whom)
	flags.StringVar(&files.Key, prefix+"-key", "", "PEM `file` of that certificate's key")
}

func (s *kafkaSettings) addKafkaFlags(flags *pflag.FlagSet) {
	flags.StringSliceVar(&s.kafka.Brokers, "kafka", nil, "`HOST:PORT,…` of an existing Kafka, in place of the embedded broker")
	flags.StringVar(&s.kafka.Prefix, "topic-prefix", "tideline.", "start of the name of every topic and consumer group")
	flags.BoolVar(&s.kafkaTLS, "kafka-tls", false, "reach Kafka over TLS, as --kafka-ca and --kafka-cert do too")
	addFileFlags(flags, "kafka", "Kafka", &s.kafkaFiles)
	flags.StringVar(&s.kafka.Login.User, "kafka-user", "", "`name` to log in to Kafka with, which the embedded broker then requires")
	flags.StringVar(&s.kafka.Login.Password, "kafka-password", "", "that user's `password`")
	flags.StringVar(&s.kafka.Login.Mechanism, "kafka-sasl", "SCRAM-SHA-512", "`mechanism` of the login: "+strings.Join(kafka.Mechanisms, ", "))
	flags.StringSliceVar(&s.registry.URLs, "schema-registry", nil, "`URL,…` of a Confluent schema registry, in place of Tideline's own")
	flags.StringVar(&s.registry.User, "schema-registry-user", "", "`name` for its basic auth")
	flags.StringVar(&s.registry.Password, "schema-registry-password", "", "that user's `password`")
	addFileFlags(flags, "schema-registry", "the registry", &s.registryFiles)
	flags.Var(&s.sources, "sources", "list of mappings from your own topics, in YAML; best kept in --config")
	_ = flags.SetAnnotation("sources", structured, nil) // The flag exists.
}

// checkKafka completes the settings from their files.
func (s *kafkaSettings) checkKafka() error {
	login := &s.kafka.Login
	login.Mechanism = strings.ToUpper(login.Mechanism)
	switch {
	case !slices.Contains(kafka.Mechanisms, login.Mechanism):
		return usageError("--kafka-sasl must be one of %s", strings.Join(kafka.Mechanisms, ", "))
	case (login.User == "") != (login.Password == ""):
		return usageError("--kafka-user and --kafka-password go together")
	case slices.ContainsFunc(s.registry.URLs, func(url string) bool { return !isURL(url) }):
		return usageError("--schema-registry takes URLs, such as https://registry:8081")
	case login.User == "":
		*login = kafka.Login{}
	}
	toKafka, err := s.kafkaFiles.Load()
	if err != nil {
		return usageError("--kafka-ca, --kafka-cert or --kafka-key: %w", err)
	} else if s.kafkaTLS || s.kafkaFiles != (tlsconfig.Files{}) {
		s.kafka.Dial = toKafka.Dialer()
	}
	toRegistry, err := s.registryFiles.Load()
	if err != nil {
		return usageError("--schema-registry-ca, -cert or -key: %w", err)
	}
	s.registry.Transport = transportWith(toRegistry)
	return nil
}
