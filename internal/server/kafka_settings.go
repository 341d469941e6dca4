package server

import (
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/tideline-feed/tideline/internal/cluster/tlsconfig"
	"github.com/tideline-feed/tideline/internal/codec/schemaregistry"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/records/mapping"
)

// KafkaSettings are the flags that say how to read a Kafka, which a node and the command check share.
type KafkaSettings struct {
	Cluster  kafka.Config
	Registry schemaregistry.Remote
	Sources  mapping.List

	useTLS        bool
	clusterFiles  tlsconfig.Files
	registryFiles tlsconfig.Files
}

// AddFlags adds the flags to a set.
func (s *KafkaSettings) AddFlags(flags *pflag.FlagSet) {
	flags.StringSliceVar(&s.Cluster.Brokers, "kafka", nil,
		"`HOST:PORT,…` of an existing Kafka, in place of the embedded broker")
	flags.StringVar(&s.Cluster.Prefix, "topic-prefix", "tideline.",
		"start of the name of every topic and consumer group")
	flags.BoolVar(&s.useTLS, "kafka-tls", false, "reach Kafka over TLS, as --kafka-ca and --kafka-cert do too")
	addFileFlags(flags, "kafka", "Kafka", &s.clusterFiles)

	login := &s.Cluster.Login
	flags.StringVar(&login.User, "kafka-user", "",
		"`name` to log in to Kafka with, which the embedded broker then requires")
	flags.StringVar(&login.Password, "kafka-password", "", "that user's `password`")
	flags.StringVar(&login.Mechanism, "kafka-sasl", "SCRAM-SHA-512",
		"`mechanism` of the login: "+strings.Join(kafka.Mechanisms, ", "))

	flags.StringSliceVar(&s.Registry.URLs, "schema-registry", nil,
		"`URL,…` of a Confluent schema registry, in place of Tideline's own")
	flags.StringVar(&s.Registry.User, "schema-registry-user", "", "`name` for its basic auth")
	flags.StringVar(&s.Registry.Password, "schema-registry-password", "", "that user's `password`")
	addFileFlags(flags, "schema-registry", "the registry", &s.registryFiles)

	flags.Var(&s.Sources, "sources", "list of mappings from your own topics, in YAML; best kept in --config")
}

func addFileFlags(flags *pflag.FlagSet, prefix, whom string, files *tlsconfig.Files) {
	flags.StringVar(&files.CA, prefix+"-ca", "", "PEM `file` of an authority to trust for "+whom)
	flags.StringVar(&files.Cert, prefix+"-cert", "", "PEM `file` of a client certificate to show "+whom)
	flags.StringVar(&files.Key, prefix+"-key", "", "PEM `file` of that certificate's key")
}

// Check refuses wrong settings, and completes the rest from their files.
func (s *KafkaSettings) Check() error {
	login := &s.Cluster.Login
	login.Mechanism = strings.ToUpper(login.Mechanism)
	switch {
	case !slices.Contains(kafka.Mechanisms, login.Mechanism):
		return settingsError("--kafka-sasl must be one of %s", strings.Join(kafka.Mechanisms, ", "))
	case (login.User == "") != (login.Password == ""):
		return settingsError("--kafka-user and --kafka-password go together")
	case !areURLs(s.Registry.URLs...):
		return settingsError("--schema-registry takes URLs, such as https://registry:8081")
	}
	if login.User == "" {
		*login = kafka.Login{}
	}

	toKafka, err := s.clusterFiles.Load()
	if err != nil {
		return settingsError("--kafka-ca, --kafka-cert or --kafka-key: %w", err)
	}
	if s.useTLS || s.clusterFiles != (tlsconfig.Files{}) {
		s.Cluster.Dial = toKafka.Dialer()
	}
	toRegistry, err := s.registryFiles.Load()
	if err != nil {
		return settingsError("--schema-registry-ca, -cert or -key: %w", err)
	}
	s.Registry.Transport = toRegistry.Transport()
	return nil
}
