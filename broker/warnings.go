package broker

import (
	"fmt"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/feed/expr"
)

// warnings say why the page may not be what its request meant.
func (p *page) warnings() (warnings []api.Warning) {
	warn := func(code, field, format string, args ...any) {
		warnings = append(warnings, api.Warning{Code: code, Field: field, Detail: fmt.Sprintf(format, args...)})
	}
	judge := func(outcome expr.Outcome, field, kind, name, effect string) {
		// An index node that reports nothing may have had activities for which the expression works.
		alwaysFailed := outcome.AlwaysFailed() && !p.report.Incomplete
		if !alwaysFailed && !outcome.TooCostly {
			return
		}
		subject := "the " + kind
		if name != "" {
			subject += fmt.Sprintf(" %.100q", name)
		}
		if alwaysFailed {
			warn("expression_failed", field, "%s failed on every activity that was read for this page, so %s: %s",
				subject, effect, outcome.Cause)
		} else {
			warn("expression_too_costly", field, "%s takes too many steps on some large activities, so %s",
				subject, effect)
		}
	}

	judge(p.report.Filter, "filter", "filter", "", "they are left out")
	for i, outcome := range p.report.Model {
		if rule := i - len(p.Model.Features); rule < 0 {
			judge(outcome, "model", "feature", p.Model.Features[i].Name, "they have its default")
		} else if rule < len(p.Model.Diversity) {
			judge(outcome, "model", "diversity rule", p.Model.Diversity[rule].By, "it does not apply to them")
		}
	}
	if p.report.Hurried {
		warn("ranking_cut_short", "model",
			"an index node ran out of steps or time, and ranked fewer candidates than the model asks for")
	}
	if p.Viewer.SeesAll && p.report.Incomplete {
		warn("index_outdated", "",
			"an index node of an earlier release left out what the viewer may not see; upgrade it to see everything")
	}
	return warnings
}
