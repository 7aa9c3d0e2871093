//! Lists of HTTP methods.

use super::rule_list::RuleList;

/// Compared without case. `*` is any method.
#[derive(Debug, Clone, PartialEq)]
pub struct MethodRules(RuleList<http::Method>);

impl MethodRules {
    pub fn new(patterns: &[impl AsRef<str>]) -> Result<Self, String> {
        let upper: Vec<_> = patterns.iter().map(|method| method.as_ref().to_ascii_uppercase()).collect();
        RuleList::strict(&upper, |method| method.parse().map_err(|_| "write one method, such as GET, or *".into()))
            .map(Self)
    }

    pub fn patterns(&self) -> &[String] {
        self.0.patterns()
    }

    pub fn admits(&self, method: &str) -> bool {
        self.0.iter().any(|allowed| allowed == "*" || allowed.as_str().eq_ignore_ascii_case(method))
    }
}
