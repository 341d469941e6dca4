package mapping

import (
	"fmt"
	"strings"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/records/kinds"
)

// An Input is a further topic of Tideline's own records, which needs no mapping. One example is another data centre's
// topic that MirrorMaker 2 has copied.
type Input struct {
	Kind kinds.Kind
	// Topic may be a pattern with *.
	Topic string
}

// ParseInput reads KIND=TOPIC.
func ParseInput(text string) (Input, error) {
	name, pattern, _ := strings.Cut(text, "=")
	kind, ok := kinds.Named(name)
	if !ok {
		return Input{}, fmt.Errorf("want KIND=TOPIC, where the kind is one of %q", kinds.Names())
	}
	return Input{Kind: kind, Topic: pattern}, kafka.CheckPattern(pattern)
}
