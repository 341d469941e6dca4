package broker

import (
	"fmt"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/feed/expr"
	"github.com/tideline-feed/tideline/internal/feed/ranking"
)

// warnings say why the page may not be what its request meant.
func (p *page) warnings() []api.Warning {
	filter := expression{field: "filter", kind: "filter", effect: "they are left out"}
	warnings := p.appendFailure(nil, filter, p.report.Filter)
	for i, outcome := range p.report.Model {
		if e, ok := modelExpression(p.query.Model, i); ok {
			warnings = p.appendFailure(warnings, e, outcome)
		}
	}
	if p.report.Hurried {
		warnings = append(warnings, api.Warning{
			Code:   "ranking_cut_short",
			Field:  "model",
			Detail: "an index node ran out of steps or time, and ranked fewer candidates than the model asks for",
		})
	}
	if p.query.Viewer.SeesAll && p.report.Incomplete {
		warnings = append(warnings, api.Warning{
			Code: "index_outdated",
			Detail: "an index node of an earlier release left out what the viewer may not see; " +
				"upgrade it to see everything",
		})
	}
	return warnings
}

// An expression is a filter, a feature or a diversity rule, as a warning speaks of it.
type expression struct {
	// field is the parameter that it came by. name is empty for the filter.
	field, kind, name string
	// effect is what happens to the activities on which it fails.
	effect string
}

// modelExpression returns what a report's outcome i is of. The features come first, and then the rules.
func modelExpression(model *ranking.Model, i int) (_ expression, ok bool) {
	e := expression{field: "model"}
	switch rule := i - len(model.Features); {
	case rule < 0:
		e.kind = "feature"
		e.name = model.Features[i].Name
		e.effect = "they have its default"
	case rule < len(model.Diversity):
		e.kind = "diversity rule"
		e.name = model.Diversity[rule].By
		e.effect = "it does not apply to them"
	default:
		return expression{}, false
	}
	return e, true
}

func (e expression) title() string {
	if e.name == "" {
		return "the " + e.kind
	}
	return fmt.Sprintf("the %s %.100q", e.kind, e.name)
}

// appendFailure appends the warning that an expression's outcome calls for, if any.
func (p *page) appendFailure(warnings []api.Warning, e expression, outcome expr.Outcome) []api.Warning {
	warning := api.Warning{Field: e.field}
	switch {
	// An index node that reports nothing may have had activities for which the expression works.
	case outcome.AlwaysFailed() && !p.report.Incomplete:
		warning.Code = "expression_failed"
		warning.Detail = fmt.Sprintf("%s failed on every activity that was read for this page, so %s: %s",
			e.title(), e.effect, outcome.Cause)
	case outcome.TooCostly:
		warning.Code = "expression_too_costly"
		warning.Detail = fmt.Sprintf("%s takes too many steps on some large activities, so %s", e.title(), e.effect)
	default:
		return warnings
	}
	return append(warnings, warning)
}
