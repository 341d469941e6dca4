package main

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"
)

// onlyAsFlag marks a flag such as --yes, which must not be left switched on in a variable or a file.
const onlyAsFlag = "only-as-flag"

func markOnlyAsFlag(cmd *cobra.Command, name string) {
	_ = cmd.Flags().SetAnnotation(name, onlyAsFlag, nil) // It fails only for a flag that was never added.
}

// isFixed reports whether neither a variable nor the file may set a flag.
func isFixed(f *pflag.Flag) bool {
	_, only := f.Annotations[onlyAsFlag]
	return f.Changed || only
}

// configure fills the flags that were not given: first from the environment, then from the config file.
func configure(cmd *cobra.Command) error {
	if err := configureFromEnvironment(cmd.Flags()); err != nil {
		return err
	}
	path := cmd.Flags().Lookup("config").Value.String()
	if path == "" {
		return nil
	}
	if err := configureFromFile(cmd, path); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// configureFromEnvironment marks the flags that it sets as changed, so that the file does not override them.
func configureFromEnvironment(flags *pflag.FlagSet) error {
	var all []*pflag.Flag
	flags.VisitAll(func(f *pflag.Flag) { all = append(all, f) })
	for _, f := range all {
		variable := "TIDELINE_" + strings.ToUpper(strings.ReplaceAll(f.Name, "-", "_"))
		value := os.Getenv(variable)
		if value == "" || isFixed(f) {
			continue
		}
		if err := flags.Set(f.Name, value); err != nil {
			return fmt.Errorf("%s: %w", variable, err)
		}
	}
	return nil
}

// configureFromFile takes the keys of any command, so that one file serves them all.
func configureFromFile(cmd *cobra.Command, path string) error {
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	var settings map[string]yaml.Node
	if err := yaml.Unmarshal(text, &settings); err != nil {
		return err
	}
	known := flagNames(cmd.Root())
	for _, key := range slices.Sorted(maps.Keys(settings)) {
		name := strings.ReplaceAll(key, "_", "-")
		node := settings[key]
		if !slices.Contains(known, name) {
			return fmt.Errorf("line %d: there is no setting %q%s", node.Line, key, suggest(name, known))
		}
		f := cmd.Flags().Lookup(name)
		if f == nil || isFixed(f) {
			continue
		}
		if err := setFromYAML(cmd.Flags(), f, key, &node); err != nil {
			return err
		}
	}
	return nil
}

// setFromYAML sets a flag from the value of a key. A list sets it once for each of its items.
func setFromYAML(flags *pflag.FlagSet, f *pflag.Flag, key string, node *yaml.Node) error {
	// A flag that takes YAML needs no quotes in the file.
	if _, takesYAML := f.Value.(yaml.Unmarshaler); takesYAML {
		return node.Decode(f.Value)
	}
	values := []*yaml.Node{node}
	if node.Kind == yaml.SequenceNode {
		values = node.Content
	}
	for _, value := range values {
		if value.Kind != yaml.ScalarNode {
			return fmt.Errorf("line %d: %s takes a value or a list of values", value.Line, key)
		}
		if err := flags.Set(f.Name, value.Value); err != nil {
			return fmt.Errorf("line %d: %w", value.Line, err)
		}
	}
	return nil
}

// flagNames returns the flags of a command and of all those under it.
func flagNames(cmd *cobra.Command) (names []string) {
	cmd.Flags().VisitAll(func(f *pflag.Flag) { names = append(names, f.Name) })
	for _, sub := range cmd.Commands() {
		names = append(names, flagNames(sub)...)
	}
	return names
}

// suggest borrows cobra's search for a mistyped command.
func suggest(typed string, known []string) string {
	list := &cobra.Command{SuggestionsMinimumDistance: 2}
	for _, name := range known {
		list.AddCommand(&cobra.Command{Use: name, Run: func(*cobra.Command, []string) {}})
	}
	if near := list.SuggestionsFor(typed); len(near) > 0 {
		return fmt.Sprintf(", did you mean %q", near[0])
	}
	return ""
}
