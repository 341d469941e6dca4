package mapping

import (
	"fmt"
	"slices"
	"strings"

	"github.com/tideline-feed/tideline/internal/kafka"
)

// An Input is a further topic of Tideline's own records, which needs no mapping, such as another data centre's that MirrorMaker 2 has copied.
type Input struct{ Kind, Topic string }

// ParseInput reads KIND=TOPIC, where the topic may be a pattern with *.
func ParseInput(text string) (Input, error) {
	kind, pattern, _ := strings.Cut(text, "=")
	if !slices.Contains(kafka.FeedInputs, kind) {
		return Input{}, fmt.Errorf("want KIND=TOPIC, where the kind is one of %q", kafka.FeedInputs)
	}
	return Input{kind, pattern}, kafka.CheckPattern(pattern)
}
