<?xml version="1.0" encoding="utf-8"?>
<Projects>
{%- for it in projects %}
  <Project name="{{ it.name }}" activity="{% if it.is_building %}Building{% else %}Sleeping{% endif %}" lastBuildStatus="{{ it.status }}" lastBuildLabel="{{ it.run }}" lastBuildTime="{{ it.at }}" webUrl="{{ it.url }}"/>
{%- endfor %}
</Projects>
