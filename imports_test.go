package tideline

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/tideline-feed/tideline/"

var roles = []string{"partitioner", "indexer", "broker", "realtime", "pipelines/dispatch", "pipelines/presence", "pipelines/latency"}

// owners lists, for each library that is kept in one place, the only packages that import it.
var owners = map[string][]string{
	"github.com/linkedin/goavro":         {"internal/codec/avro"},
	"github.com/twmb/avro":               {"internal/codec/avro"},
	"github.com/linxGnu/grocksdb":        {"indexer/internal/store"},
	"github.com/cockroachdb/pebble":      {"indexer/internal/store"},
	"github.com/twmb/franz-go/pkg/kadm":  {"internal/kafka", "internal/testbed"},
	"github.com/twmb/franz-go/pkg/kfake": {"internal/kafka/embedded"},
	"cel.dev/cel-go":                     {"internal/feed/expr", "internal/records/mapping"},
	"github.com/spf13/cobra":             {"cmd/tideline"},
	"github.com/spf13/pflag":             {"cmd/tideline", "internal/server"},
	"gocloud.dev":                        {"indexer/internal/backup"},
	module + "client":                    {"cmd/tideline", "cmd/tideline/internal/demo", "cmd/tideline/internal/importer", "internal/testbed"},
	module + "internal/testbed":          nil,
}

func within(path, tree string) bool { return path == tree || strings.HasPrefix(path, tree+"/") }

// forbids returns the rule that an import breaks, if any.
func forbids(from, path string) string {
	to, own := strings.CutPrefix(path, module)
	for library, allowed := range owners {
		if within(path, library) && !slices.Contains(allowed, from) {
			return "that is kept in one place"
		}
	}
	for _, role := range roles {
		if own && within(to, role) && !within(from, role) && from != "internal/server" {
			return "only the server wires roles together"
		}
	}
	if own && (from == "schemas" || from == "client" && to != "schemas") {
		return "what applications import stays small"
	}
	return ""
}

func TestPackagesImportOnlyWhatTheyMay(t *testing.T) {
	for _, tags := range []string{"", "rocksdb"} {
		out, err := exec.CommandContext(t.Context(), "go", "list", "-tags="+tags, "-f", `{{.ImportPath}} {{join .Imports " "}}`, "./...").Output()
		if err != nil || !strings.Contains(string(out), module+"indexer/internal/store ") {
			t.Fatalf("go list: %v\n%s", err, out)
		}
		for line := range strings.Lines(string(out)) {
			paths := strings.Fields(line)
			for _, path := range paths[1:] {
				if rule := forbids(strings.TrimPrefix(paths[0], module), path); rule != "" {
					t.Errorf("%s imports %s, but %s", paths[0], path, rule)
				}
			}
		}
	}
}
