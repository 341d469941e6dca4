package partitioner

import (
	"fmt"
	"strings"

	"github.com/tideline-feed/tideline/internal/kafka"
)

// An Input is a further topic to read, such as another data centre's that MirrorMaker 2 has copied.
type Input struct {
	kind    string
	pattern string
}

var translators = map[string]translator{
	kafka.Activities: translateActivity,
	kafka.Follows:    translateFollow,
	kafka.Features:   translateFeatures,
}

// ParseInput reads KIND=TOPIC, where the topic may be a pattern with *.
func ParseInput(text string) (Input, error) {
	kind, pattern, _ := strings.Cut(text, "=")
	if translators[kind] == nil {
		return Input{}, fmt.Errorf("want KIND=TOPIC, where the kind is one of %q", kafka.FeedInputs)
	}
	return Input{kind, pattern}, kafka.CheckPattern(pattern)
}

// inputs lists Tideline's own topics first.
func (c *Config) inputs() (inputs []Input) {
	for _, kind := range kafka.FeedInputs {
		inputs = append(inputs, Input{kind, c.Kafka.Name(kind)})
	}
	return append(inputs, c.Inputs...)
}

// translator returns that of the first input that fits a topic. It is nil for
// one of Tideline's other topics, which a wide pattern would feed back in.
func (c *Config) translator(topic string) translator {
	for i, input := range c.inputs() {
		if kafka.Matches(input.pattern, topic) && (i < len(kafka.FeedInputs) || !c.Kafka.Owns(topic)) {
			return translators[input.kind]
		}
	}
	return nil
}
