package tideline

import (
	"maps"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/tideline-feed/tideline"

// subjects has every folder that holds packages, with the others that those may import from. Packages of one subject
// may import each other. A new package must go into one of these, or get a row.
var subjects = map[string][]string{
	// What applications import stays small.
	".":       nil,
	"schemas": nil,
	"client":  {"schemas"},

	"internal/wakeup":    nil,
	"internal/disk":      nil,
	"internal/liveproto": {"internal/codec/avrobin"},
	"internal/codec":     {"schemas", "internal/api", "internal/kafka", "internal/records/validate"},
	"internal/feed":      {"schemas", "internal/codec", "internal/records/validate", "internal/tracking"},
	"internal/records":   {"schemas", "internal/codec", "internal/feed", "internal/kafka"},
	"internal/tracking":  {"internal/feed/entry", "internal/kafka", "internal/records/validate"},
	"internal/kafka": {
		"internal/cluster/tlsconfig", "internal/codec/avrobin", "internal/disk", "internal/feed/entity",
		"internal/health/trouble", "internal/records", "internal/wakeup",
	},
	"internal/cluster": {
		"internal/api", "internal/codec/avrobin", "internal/feed", "internal/kafka", "internal/records/validate",
		"internal/wakeup",
	},
	"internal/health": {
		"internal/api", "internal/cluster/membership", "internal/feed/entity", "internal/kafka",
		"internal/records/validate",
	},
	"internal/api": {
		".", "schemas", "internal/cluster", "internal/feed", "internal/health/trouble", "internal/kafka",
		"internal/records", "internal/wakeup",
	},

	// No role knows another. They meet in Kafka, and in the contracts under internal/.
	"partitioner":        {"schemas", "internal"},
	"indexer":            {"schemas", "internal"},
	"broker":             {"schemas", "internal"},
	"realtime":           {"schemas", "internal"},
	"pipelines/internal": {"internal"},
	"pipelines/dispatch": {"schemas", "internal", "pipelines/internal"},
	"pipelines/presence": {"schemas", "internal", "pipelines/internal"},
	"pipelines/latency":  {"schemas", "internal", "pipelines/internal"},

	"internal/server":  {"internal", "partitioner", "indexer", "broker", "realtime", "pipelines"},
	"cmd/tideline":     {"schemas", "client", "internal"},
	"internal/testbed": {"client"},
}

// importers lists, for what is used in one place, the only packages that import it.
var importers = map[string][]string{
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
	"internal/server":                    {"cmd/tideline"},
	"internal/testbed":                   nil,
}

func within(path, tree string) bool { return path == tree || strings.HasPrefix(path, tree+"/") }

// inModule shortens the path of one of this module's packages to its folder.
func inModule(path string) (folder string, isOwn bool) {
	if path == module {
		return ".", true
	}
	return strings.CutPrefix(path, module+"/")
}

// importGraph returns what each package imports, with either engine. It leaves out the folders that have only tests.
func importGraph(t *testing.T) map[string][]string {
	const format = `{{if .GoFiles}}{{.ImportPath}} {{join .Imports " "}}{{end}}`
	graph := make(map[string][]string)
	for _, tags := range []string{"", "rocksdb"} {
		out, err := exec.CommandContext(t.Context(), "go", "list", "-tags="+tags, "-f", format, "./...").Output()
		if err != nil {
			t.Fatalf("go list: %v\n%s", err, out)
		}
		for line := range strings.Lines(string(out)) {
			paths := strings.Fields(line)
			folder, _ := inModule(paths[0])
			graph[folder] = append(graph[folder], paths[1:]...)
		}
	}
	if len(graph["indexer/internal/store"]) == 0 {
		t.Fatalf("go list is misread: %v", graph)
	}
	return graph
}

func subjectOf(folder string) (subject string, found bool) {
	for subject := range subjects {
		if within(folder, subject) {
			return subject, true
		}
	}
	return "", false
}

func mayImport(from, subject, path string) bool {
	to, isOwn := inModule(path)
	for tree, allowed := range importers {
		if within(to, tree) && !slices.Contains(allowed, from) {
			return false
		}
	}
	if !isOwn || within(to, subject) {
		return true
	}
	return slices.ContainsFunc(subjects[subject], func(tree string) bool { return within(to, tree) })
}

func TestPackagesImportOnlyWhatTheyMay(t *testing.T) {
	for from, imports := range importGraph(t) {
		subject, found := subjectOf(from)
		if !found {
			t.Errorf("%s belongs to no subject", from)
		}
		for _, path := range slices.Compact(slices.Sorted(slices.Values(imports))) {
			if !mayImport(from, subject, path) {
				t.Errorf("%s must not import %s", from, path)
			}
		}
	}
}

func TestTheArchitecturePageHasARowForEveryPackage(t *testing.T) {
	page, err := os.ReadFile("docs/architecture.md")
	if err != nil {
		t.Fatal(err)
	}
	_, section, _ := strings.Cut(string(page), "\n## The packages\n")
	section, _, _ = strings.Cut(section, "\n## ")
	undescribed := importGraph(t)
	for _, row := range regexp.MustCompile("(?m)^\\| `([^`]+)` \\|").FindAllStringSubmatch(section, -1) {
		if _, exists := undescribed[row[1]]; !exists {
			t.Errorf("the page has %s, which is no package or has a row already", row[1])
		}
		delete(undescribed, row[1])
	}
	for _, folder := range slices.Sorted(maps.Keys(undescribed)) {
		t.Errorf("the page lacks %s", folder)
	}
}
