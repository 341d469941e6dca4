package e2e

import (
	"io/fs"
	"os"
	"regexp"
	"strings"
	"testing"
)

func TestAlertsAndDashboardNameOnlyMetricsThatExist(t *testing.T) {
	root := os.DirFS("../..")
	var source strings.Builder
	must(t, fs.WalkDir(root, ".", func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, ".go") && !strings.HasSuffix(path, "_test.go") && !strings.HasPrefix(path, "bench/") {
			text, err := fs.ReadFile(root, path)
			source.Write(text)
			return err
		}
		return err
	}))
	for _, path := range []string{"deploy/alerts.yml", "deploy/dashboard.json"} {
		text, err := fs.ReadFile(root, path)
		must(t, err)
		for _, name := range regexp.MustCompile(`tideline_\w+`).FindAllString(string(text), -1) {
			if !strings.Contains(source.String(), `"`+regexp.MustCompile(`_(bucket|count|sum)$`).ReplaceAllString(name, "")+`"`) {
				t.Errorf("%s: there is no metric %s", path, name)
			}
		}
	}
}
